"""Hold the classes' response to mean fields: its arrays, its error and its mesh.

Nothing here chooses a control. The methods and the certificate do, each on a mesh of its own.
"""
