"""Compiles hpcopt's own kernels, which are written in a small part of Python, straight to LLVM instructions.

numba could compile them too, but its analysis of them alone takes longer than a first answer may. Users' functions
never come here: they are traced to a graph, or left to numba. docs/architecture.md lists what a kernel may use.
"""
