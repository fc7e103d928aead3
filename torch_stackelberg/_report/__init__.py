"""What a run has achieved, worked out from plain numbers without any model."""
