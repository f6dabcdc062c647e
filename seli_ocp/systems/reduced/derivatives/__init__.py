"""Differentiate the reduced system's solution by a game's parameters."""
