"""The loop on the mean fields: its steps, their controller, and the remedies for a stall."""
