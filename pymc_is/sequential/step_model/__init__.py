"""Targets whose step is written with PyMC distributions."""
