"""Runs the user's model and loss on one batch, without disturbing the training run."""
