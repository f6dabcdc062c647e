"""Find the arcs of a mixed equilibrium: smooth the game, read off a schedule, and solve that."""
