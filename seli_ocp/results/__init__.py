"""Results as functions of time or as numbers, and their files. Nothing here solves."""
