"""From Python to machine code: Numba for our own kernels, a tracer and LLVM for the functions that users write."""
