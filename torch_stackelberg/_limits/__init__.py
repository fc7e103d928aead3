"""Limits on a loss: how each is measured, how its multiplier is set, and how it is enforced."""
