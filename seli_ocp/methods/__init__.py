"""The methods. Each takes mean fields to a response, and owns its mesh, active set and control."""
