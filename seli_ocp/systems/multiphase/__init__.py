"""All curves and all junction times as one boundary value problem, for games and plans alike.

On a singular arc no best response determines the control, and a planner has no best response at
all. So the controls are unknowns here, beside the values, the distributions and the junctions.

An *arc* is a span of time in which one control stays on a bound, or stays free. Arcs meet at
*junctions*. A *phase* lies between one junction or breakpoint and the next, a *schedule* lists the
phases, and a *cell* is one interval of the mesh within a phase.

    problem, game, plan         what is solved
    iterate, schedule, arcs     the unknowns; the phases; and the two together
    collocation, junctions      the equations, which `system` puts behind Newton's interface
    solve                       the loop, with `accuracy` for the mesh, and `violations`, `repair`
                                and `caps` for the schedule
    identification              a first schedule, from an interior-point solution
    interior, search            that solution for a game; a plan's comes from IPOPT
"""
