"""Make a user's text safe to show."""

from __future__ import annotations

import unicodedata

# Control characters, line and paragraph separators, and halves of surrogate pairs.
_UNPRINTABLE = ("Cc", "Zl", "Zp", "Cs")
_REORDERING = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def printable(text: str) -> str:
    """`text` on one line, with whatever could steer a terminal written as an escape sequence."""
    if text.isprintable():
        return text
    return "".join(
        ascii(letter)[1:-1]
        if unicodedata.category(letter) in _UNPRINTABLE or letter in _REORDERING
        else letter
        for letter in text
    )
