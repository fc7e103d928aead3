"""Reads the user's data in any of its forms, without knowing about the model."""
