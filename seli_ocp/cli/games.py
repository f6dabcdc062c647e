"""`seli-ocp games`: list the ready-made games, or show one's equations and parameters."""

from __future__ import annotations

import argparse

from ..errors import check_name
from ..games import GALLERY
from . import terminal


def run(args: argparse.Namespace) -> int:
    if args.name is None:
        rows = [(name, (make.__doc__ or "").partition("\n")[0]) for name, make in GALLERY.items()]
        terminal.table(["game", "what it is"], rows, labels=2)
        terminal.say()
        terminal.say(
            "Show one with `seli-ocp games NAME`; solve it with `seli-ocp solve --game NAME`."
        )
    else:
        terminal.say_lines(GALLERY[check_name("game", args.name, GALLERY)]())
    return 0
