"""The summary as plain text, at most 100 columns wide."""

import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence

from effmod.report import _format as fmt
from effmod.report import _words as words
from effmod.report._format import Context
from effmod.report._tables import PrintedTable, tables
from effmod.report._words import finding
from effmod.result._result import Result

WIDTH = 100
_GAP = "  "
# Deeper nodes give their depth as a number.
_MAX_INDENT = 8


def as_text(result: Result, context: Context) -> str:
    heading = wrap(words.title(result, context))
    blocks = [[*heading, "=" * max(map(columns_of, heading))]]
    blocks += [wrap(paragraph) for paragraph in finding(result, context)]
    blocks += [list(table_lines(table)) for table in tables(result, context)]
    blocks.append([line for fact in words.facts(result) for line in wrap(fact, hang="  ")])
    if notes := words.notes(result, context):
        blocks.append(["Notes", *(line for n in notes for line in wrap(f"- {n}", hang="  "))])
    if context.command:
        # Not wrapped, so that it can be copied.
        blocks.append(["To repeat this analysis:", f"  {fmt.printable(context.command)}"])
    return "\n\n".join("\n".join(line.rstrip() for line in block) for block in blocks)


def columns_of(text: str) -> int:
    """The width on a terminal, where East Asian characters take two columns."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)


def wrap(text: str, width: int = WIDTH, hang: str = "") -> list[str]:
    text = fmt.printable(text)
    # A comparison such as "p = 0.03" stays on one line.
    glued = re.sub(r"(?<=\S) ([=≠<≤>]) ", "\0\\1\0", text) if width > 30 else text
    for characters in range(width, len(hang), -1):
        lines = textwrap.wrap(glued, characters, subsequent_indent=hang, break_on_hyphens=False)
        if all(columns_of(line) <= width for line in lines):
            return [line.replace("\0", " ") for line in lines] or [""]
    return [text]


def _branches(depths: Sequence[int]) -> list[tuple[str, str]]:
    """For each node in preorder, the lines drawn before its label and before a wrapped label."""
    drawn, continues = [], set[int]()
    for depth in reversed(depths):
        trunk = "".join("│ " if d in continues else "  " for d in range(1, depth))
        if depth > _MAX_INDENT:
            trunk = f"{trunk[: 2 * _MAX_INDENT - 6]}{depth:>3} "
        own = ("├ ", "│ ") if depth in continues else ("└ ", "  ")
        below = trunk if depth <= _MAX_INDENT else " " * len(trunk)
        drawn.append((trunk + own[0], below + own[1]) if depth else ("", ""))
        continues = {d for d in continues if d < depth} | {depth}
    return drawn[::-1]


def table_lines(table: PrintedTable, *, plain: bool = False) -> Iterator[str]:
    """A `plain` one has no caption, rule or notes, and leaves room to be indented."""
    rows = table.rows
    branches = _branches(table.depths or [0] * len(rows))
    first, *others = table.columns
    needed = max(columns_of(b + row[0]) for (b, _), row in zip(branches, rows, strict=True))
    # Headings go on two lines where that leaves the names more room.
    for heads in ([[name] for name in others], [name.rsplit(" ", 1) for name in others]):
        widths = [
            max(map(columns_of, [*head, *table.columns[name]]))
            for head, name in zip(heads, others, strict=True)
        ]
        room = WIDTH - 2 * plain - sum(widths) - len(_GAP) * len(widths)
        if room >= min(needed, 28):
            break
    room = min(max(needed, len(first)), max(room, 10))

    def line(label: str, entries: Sequence[str]) -> str:
        aligned = [
            entry.rjust(width) if numeric else entry.ljust(width)
            for entry, width, numeric in zip(entries, widths, table.numeric[1:], strict=True)
        ]
        return _GAP.join([label + " " * (room - columns_of(label)), *aligned])

    yield from [table.caption] * (not plain)
    if any(len(head) > 1 for head in heads):
        yield line("", [head[0] if len(head) > 1 else "" for head in heads])
    yield line(first, [head[-1] for head in heads])
    yield from [_GAP.join("-" * width for width in (room, *widths))] * (not plain)
    for (branch, below), (label, *entries) in zip(branches, rows, strict=True):
        fits = room - len(branch) >= min(12, columns_of(label))
        # Where the figures leave no room, the name takes whole lines above them.
        top, *rest = wrap(label, (room if fits else WIDTH - 2 * plain) - len(branch), hang="  ")
        yield line(branch + top, entries) if fits else branch + top
        yield from (below + more for more in rest)
        if not fits:
            yield line("", entries)
    for note in () if plain else table.notes:
        yield from wrap(note, hang="  ")
