"""Integrating latent variables out of a model, given its global ones."""
