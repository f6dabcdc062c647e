"""Solve a planner's optimality conditions phase by phase, with the junctions as unknowns."""
