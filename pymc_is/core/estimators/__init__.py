"""Estimators of Z and of integrals, each from a target and a proposal."""
