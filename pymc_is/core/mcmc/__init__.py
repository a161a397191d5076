"""Markov moves on a tempered density, their tuning, and short Hamiltonian chains."""
