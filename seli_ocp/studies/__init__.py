"""Studies built on solves."""
