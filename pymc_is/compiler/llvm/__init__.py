"""The "native" backend: compile a tape with LLVM, with the SIMD lanes running across points.

Compilers vectorise along an array, which fails for short arrays, gathers, recurrences and
factorisations. Here every number of the one-point program is a vector with one lane for each of a
few points. The program stays plain scalar code, all of it runs at the full width of the machine,
and LLVM has nothing to analyse, so it compiles quickly.
"""
