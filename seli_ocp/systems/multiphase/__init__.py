"""An equilibrium as one boundary value problem over all classes, arc by arc.

On a singular arc players are indifferent, so no best response tells the control. It is an unknown
of the equilibrium, beside the values, the distributions and the times at which the arcs meet.
"""
