"""How the controls are updated, and when to stop."""
