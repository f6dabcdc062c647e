"""`seli-ocp init`: write a commented scenario file to start from."""

from __future__ import annotations

import argparse
import os

from ..errors import InputError
from ..files import atomic_write, user_path
from ..io.template import template
from . import terminal


def run(args: argparse.Namespace) -> int:
    text = template(args.game)
    if os.path.lexists(user_path(args.file)) and not args.force:
        raise InputError(f"{args.file} exists already; give another name, or --force to replace it")
    with atomic_write(args.file) as stream:
        stream.write(text.encode())
    terminal.say(f"Wrote {args.file}. Edit it, then run: seli-ocp solve {args.file}")
    return 0
