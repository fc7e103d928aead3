"""`StackelbergOptimizer`: the game with a receding horizon, inside a training loop."""
