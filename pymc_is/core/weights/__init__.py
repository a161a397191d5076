"""Log weights, their tails, and resampling."""
