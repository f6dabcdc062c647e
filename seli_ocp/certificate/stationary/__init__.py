"""Judge a stationary candidate, with equations, derivatives and linear solves of its own."""
