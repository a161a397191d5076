"""The ways to find the mass of a target. `core/auto/_table.py` lists them."""
