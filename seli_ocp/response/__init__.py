"""How the classes respond to given mean fields, and how that response changes with them.

The solvers and the certificate both build on this layer, each with its own scheme and mesh.
"""
