"""The move at the end of a run: a descent on the trusted set, sized by cross-validation."""
