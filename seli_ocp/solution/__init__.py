"""A result as functions of time, and its certificate."""
