"""Chains, threads, executors, progress bars and checkpoints."""
