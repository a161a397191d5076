"""Translate a PyTensor graph into a tape.

This is partial evaluation. Given the shapes of the inputs and the values of the shared variables,
whatever does not depend on the point is computed now, shapes included, and the rest is recorded.
PyTensor's rewriter is not run, except to lower xtensors, so it takes milliseconds.
"""
