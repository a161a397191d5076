"""Estimates, their standard errors, and the checks behind a verdict."""
