"""All curves and all junction times as one boundary value problem, for games and plans alike.

On a singular arc no best response determines the control, and a planner has no best response at
all. So the controls are unknowns here, beside the values, the distributions and the times at which
the arcs meet. `game` and `plan` pose the problem, and `solve` solves it on a sequence of arcs.
"""
