"""Public functions that are not samplers: integrals, tuning and model averaging."""
