"""The square nonlinear systems whose roots are equilibria and optima.

Each has the interface of numerics/newton.py. `reduced` has the mean fields as its unknowns,
`multiphase` has every curve and junction at once, and `stationary` has no time.
"""
