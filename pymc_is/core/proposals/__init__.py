"""Fitting a proposal to a target, and repairing its tails."""
