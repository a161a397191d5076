"""Self-avoiding walks on a lattice."""
