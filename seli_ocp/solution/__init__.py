"""A result as functions of time, with its figures. Nothing here solves, reads or writes."""
