"""Selection in a linear regression, on Numba kernels."""
