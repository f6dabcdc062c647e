"""Solve for the equilibrium as a fixed point of the mean fields under the best response."""
