"""The search for modes, and the Laplace approximation at each."""
