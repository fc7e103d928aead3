"""`solve`: the game over the whole horizon, iterated to convergence."""
