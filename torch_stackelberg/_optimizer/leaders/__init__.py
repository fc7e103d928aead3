"""The leader's strategies, one to a file."""
