"""Make a user's text safe to show, and lay it out in tables."""

from __future__ import annotations

import html
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

# Control characters, line and paragraph separators, and halves of surrogate pairs.
_UNPRINTABLE = ("Cc", "Zl", "Zp", "Cs")
_REORDERING = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"
_LONGEST_NAME = 40  # letters, in a table that has to fit a screen
_MOST_ROWS = 12  # likewise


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


def shortened(text: str, longest: int = _LONGEST_NAME) -> str:
    """`text`, less its middle if it is too long. Names that a loop makes differ at their ends."""
    if len(text) <= longest:
        return text
    return f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def table_lines(
    header: Sequence[str], rows: Iterable[Sequence[Any]], *, labels: int = 1
) -> Iterator[str]:
    """A table whose first `labels` columns are aligned left, and the others right.

    A float gets six digits; format it yourself for any other number. No cell is ever cut short.
    """
    from rich.cells import cell_len

    lines = [[printable(_cell(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [
            cell + gap if index < labels else gap + cell
            for index, (cell, gap) in enumerate(zip(line, gaps, strict=True))
        ]
        yield "  ".join(cells).rstrip()


def html_table(
    title: str,
    header: Sequence[str],
    rows: Iterable[Sequence[Any]],
    *,
    labels: int = 1,
    notes: Iterable[str] = (),
) -> str:
    """The same table for a notebook, under a title and above some notes. All text stays text.

    With an empty `header` there is no heading row.
    """

    def row_of(tag: str, cells: Sequence[Any]) -> str:
        sides = ["left" if index < labels else "right" for index in range(len(cells))]
        marked = (
            f'<{tag} style="text-align: {side}">{html_text(_cell(cell))}</{tag}>'
            for side, cell in zip(sides, cells, strict=True)
        )
        return f"<tr>{''.join(marked)}</tr>"

    head = f"<thead>{row_of('th', header)}</thead>" if header else ""
    body = "".join(row_of("td", row) for row in rows)
    below = "".join(f"<p>{html_text(note)}</p>" for note in notes)
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{html_text(title)}</strong></p>'
        f"<table>{head}<tbody>{body}</tbody></table>{below}</div>"
    )


def few_rows(count: int, row: Callable[[int], Sequence[Any]]) -> list[Sequence[Any]]:
    """All of `count` rows if they are few; otherwise the first and the last, with dots between."""
    if count <= _MOST_ROWS:
        return [row(index) for index in range(count)]
    half = (_MOST_ROWS - 1) // 2
    first, last = ([row(start + k) for k in range(half)] for start in (0, count - half))
    return [*first, ["…"] * len(first[0]), *last]


def html_text(text: str) -> str:
    """As HTML. A notebook typesets what is between two dollar signs, unless a tag parts them."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.6g}" if isinstance(value, float) else str(value)
