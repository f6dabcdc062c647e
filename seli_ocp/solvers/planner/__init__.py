"""The planner: a search among local optima by one NLP, and two ways to refine the best."""
