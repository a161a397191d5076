"""Whole algorithms, from a target and a proposal to weighted particles."""
