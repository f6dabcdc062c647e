"""Names such as "delay" and "delay[3]": something of all classes, or one class's entry of it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from ..errors import InputError, brief, check_name
from ..model.game import Game


def split_entry(game: Game, label: Any, kind: str, names: Sequence[str]) -> tuple[str, int | None]:
    """Read "name", or "name[class]" with a class's index from 0 or its name."""
    if isinstance(label, str) and label not in names:
        for name in sorted(names, key=len, reverse=True):
            if label.startswith(f"{name}[") and label.endswith("]"):
                return name, _class_index(game, label, label[len(name) + 1 : -1])
    return check_name(kind, label, names), None


def _class_index(game: Game, label: str, text: str) -> int:
    if re.fullmatch(r"\s*[0-9]{1,9}\s*", text) and int(text) < game.classes:
        return int(text)
    if game.class_names.count(text) == 1:
        return game.class_names.index(text)
    raise InputError(
        f"{brief(label)} must name one class: by an index from 0 to {game.classes - 1}, "
        f"or by one of {brief(game.class_names)}"
    )
