"""The equilibrium as a fixed point in the mean fields, with a best response at each iterate."""
