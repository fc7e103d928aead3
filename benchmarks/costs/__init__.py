"""Time and memory of the optimizer."""
