"""Has LLVM turn intermediate code into machine code for this CPU, and loads that into the process."""

import ctypes
import functools
import os
from typing import Any

from llvmlite import binding as llvm

# A Python that is linked statically may not show these to the loader, so their addresses are given to LLVM.
_PYTHON_SYMBOLS = (
    "PyErr_SetString", "PyEval_RestoreThread", "PyEval_SaveThread", "PyFloat_AsDouble", "PyGILState_Ensure",
    "PyGILState_Release", "PyLong_AsUnsignedLongLongMask", "PyObject_IsTrue", "PyTuple_GetItem", "PyTuple_Size",
)  # fmt: skip
# numba shares LLVM's table of symbols, and gives Python's names for these another meaning. So they have their own.
ERROR_SYMBOLS: dict[type, str] = {
    kind: f"hpcopt.{kind.__name__}" for kind in (IndexError, InterruptedError, MemoryError)
}


@functools.cache
def target() -> tuple[str, str, str]:
    """Return the platform, the CPU and its features. numba's settings count here too, so all code suits one CPU."""
    cpu, features = os.environ.get("NUMBA_CPU_NAME"), os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        try:
            features = "" if cpu == "generic" else llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name() if cpu is None else cpu, features


def identity() -> tuple[object, ...]:
    """Return all that decides which machine code comes of some intermediate code."""
    return llvm.llvm_version_info, *target()


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.initialize_native_asmparser()
    triple, cpu, features = target()
    kind = llvm.Target.from_triple(triple)
    relocation = "static" if kind.name.startswith("x86") else "pic" if kind.name.startswith("ppc") else "default"
    return kind.create_target_machine(cpu, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


def _optimised(text: str, machine: Any) -> Any:
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = target()[0], str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization, options.slp_vectorization = True, False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return module


def machine_code(text: str) -> bytes:
    machine = _machine()
    return bytes(machine.emit_object(_optimised(text, machine)))


def assembly(text: str) -> str:
    machine = _machine()
    return str(machine.emit_assembly(_optimised(text, machine)))


@functools.cache
def _engine() -> Any:
    for name in _PYTHON_SYMBOLS:
        add_symbol(name, ctypes.addressof(ctypes.c_char.in_dll(ctypes.pythonapi, name)))
    for kind, name in ERROR_SYMBOLS.items():
        add_symbol(name, id(kind))
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


def add_symbol(name: str, address: int) -> None:
    """Let code that is loaded later call this address by name."""
    llvm.add_symbol(name, address)


def load(code: bytes) -> None:
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()


def address_of(symbol: str) -> int:
    return int(_engine().get_function_address(symbol))
