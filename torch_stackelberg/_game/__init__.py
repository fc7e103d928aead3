"""The mathematics: the controlled flow, the two agents' costs, and time cut into slices."""
