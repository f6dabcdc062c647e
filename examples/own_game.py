"""Write a game, solve it, and ask what a lockdown or a limit on caution would change.

In an epidemic, each susceptible person chooses how much contact to give up. The frail meet few
people and suffer much from an infection; the robust are the opposite.
"""

import numpy as np

import seli_ocp as so

m = so.Model(["S", "I", "R"], name="distancing")
contacts = m.parameter("contacts", [4, 8], bounds=(0, None))
harm = m.parameter("harm", [6, 1])
transmission = m.parameter("transmission", 0.5, bounds=(0, 1))
infected = m.mean_field("infected", m.occupancy("I"), weight=contacts)
caution = m.control("caution", state="S", bounds=(0, 1))

m.transition("S", "I", rate=transmission * contacts * (1 - caution) * infected)
m.transition("I", "R", rate=1)
m.running_cost("S", caution**2)
m.running_cost("I", harm)
game = m.build(horizon=6, initial={"S": 0.99, "I": 0.01}, share=[0.3, 0.7])
game = game.with_class_names(["frail", "robust"])
print(game)

cases = {
    "as it is": game,
    "lockdown from t = 1 to 3": game.with_parameters(
        transmission=so.Steps([1, 3], [0.5, 0.2, 0.5])
    ),
    "caution runs out": game.add_budget("patience", {"S": caution}, limit=0.5),
}
print(f"\n{'':26}{'peak':>7}{'frail ever infected':>21}{'mean cost':>11}")
for name, case in cases.items():
    eq = so.solve(case, method="indirect", tol=1e-6)
    peak = eq.mean_field("infected", np.linspace(0, 6, 601)).max()
    print(f"{name:26}{peak:7.3f}{1 - eq.distribution('S', 6)[0]:21.3f}{eq.cost:11.4f}")
