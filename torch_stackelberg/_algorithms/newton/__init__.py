"""Newton's method on the conditions of an equilibrium, for models with few weights."""
