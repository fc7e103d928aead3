"""Turns a module and its data into a loss, a gradient and a curvature product of one vector."""
