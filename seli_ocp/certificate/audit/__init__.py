"""Audit a result, trusting no solver and no compiled equation.

It puts a result's curves into the game's terms as the user wrote them, and measures the *defect* of
each equation. The *leverage* of an equation is the most that it can change, to first order, when
every quantity in it is off by one in the measure of `tol`. An exact solution has no defect, so the
result's error is at least the defect over the leverage. The audit solves nothing, so it can refute
a result but cannot accept one.

terms.py states the equations, evidence.py turns defects into a bound on the error, and timed.py and
stationary.py apply both to a result.
"""
