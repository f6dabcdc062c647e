"""Find the interest rate at which households' savings and debts cancel: Huggett's equilibrium."""

from scipy.optimize import brentq

import seli_ocp as so

game = so.games.households(size=50)
solved = [None]  # each solve starts from the one before


def mean_assets(interest):
    solved.append(so.solve_stationary(game.with_parameters(interest=interest), guess=solved[-1]))
    return solved[-1].mean_field("assets")


rate = brentq(mean_assets, 0.01, 0.04, xtol=1e-10)
print(f"The market clears at an interest rate of {rate:.7f}, after {len(solved) - 1} solves.")
print(f"At the borrowing limit: {solved[-1].distribution(['low_0', 'high_0']).sum():.2%}")
