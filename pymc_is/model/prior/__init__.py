"""The prior of a model: its mass, and how to draw from it."""
