"""Write a commented scenario file to start from."""

from __future__ import annotations

import argparse
import os

from ..errors import InputError
from ..files import atomic_write, user_path
from . import terminal


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", nargs="?", default="scenario.toml", metavar="FILE", help="default: scenario.toml"
    )
    parser.add_argument("--game", default="seli", metavar="NAME", help="default: seli")
    parser.add_argument("--force", action="store_true", help="replace the file if it exists")


def run(args: argparse.Namespace) -> int:
    from ..io.template import template

    text = template(args.game)
    if os.path.lexists(user_path(args.file)) and not args.force:
        raise InputError(f"{args.file} exists already; give another name, or --force to replace it")
    with atomic_write(args.file) as stream:
        stream.write(text.encode())
    terminal.say(f"Wrote {args.file}. Edit it, then run: seli-ocp solve {args.file}")
    return 0
