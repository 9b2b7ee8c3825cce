"""From Python to machine code: Numba for our own kernels, a tracer and LLVM for the functions that users write.

A *kernel* is a function of ours that Numba compiles, and that loops over the environments of a batch. A *stage* is a
part of the step that is compiled only if the settings need it. A *callback* is work that a kernel calls through a
pointer, so that one compiled kernel serves every plant. All that we use of Numba beyond its documented interface is in
numba_internals.py: raise the tested range there once the tests pass with a new Numba.

`RowFunction` applies a user's function to a batch. The plain way, in plain.py, calls it. The quick way, in tracer/,
runs a copy on symbols and writes down a *tape* of elementary operations, which machine_code.py compiles. The copy sees
the user's objects only through read-only views. Each read is noted, and looked at again before every step. To allow a
further call, add its rule to tracer/listed.py or tracer/array_rules.py, and a form for it to tests/random_functions.py.
"""
