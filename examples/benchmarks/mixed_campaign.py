"""Solve random games of crowd-averse players with linear costs, and recheck every answer."""

from general_campaign import Campaign, main
from mixed_games import describe, draw, mixed_game
from mixed_recheck import recheck

MIXED = Campaign(100, 1e-6, 120, draw, mixed_game, describe, recheck)

if __name__ == "__main__":
    main(MIXED)
