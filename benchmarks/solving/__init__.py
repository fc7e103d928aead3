"""`solve` on curve fits and small networks, in one process and on several."""
