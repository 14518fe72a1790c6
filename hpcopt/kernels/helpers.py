"""Compiles helpers without machine code of their own, which saves up to a sixth of a kernel's compile time.

numba turns every function into machine code, although a kernel links in its own copy of each helper's intermediate code
and never calls the original. The kernels come out the same.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_EXPORTED = (Linkage.external, Linkage.linkonce_odr)


class _IntermediateCode(JITCodeLibrary):
    def _finalize_final_module(self) -> None:
        """Should a later numba rename this private method, helpers merely get their machine code again."""
        self._finalized = True
        if self._get_module_for_linking() is not self._final_module:
            for function in self.get_defined_functions():
                if function.linkage in _EXPORTED and function.name.startswith("_ZN"):
                    function.linkage = Linkage.available_externally
        super()._finalize_final_module()


class HelperCompiler(Compiler):
    def __init__(self, typing_context: Any, target_context: Any, library: Any, *others: Any) -> None:
        library = library or _IntermediateCode(target_context.codegen(), "helper")
        super().__init__(typing_context, target_context, library, *others)
