"""The leader's move at the terminal time, when no flow is left to undo it."""
