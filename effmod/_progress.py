"""Progress bars for long work, on a terminal only."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")

DELAY_SECONDS = 1.0


def progress(
    items: Iterable[T], description: str, *, total: int | None = None, unit: str = "it"
) -> Iterator[T]:
    """Yield the items, with a bar on standard error once the loop has lasted a second.

    Nothing is written unless standard error is a terminal, and the bar is erased at the end.
    `total` is needed only where `items` has no length.
    """
    if not _on_terminal():
        yield from items
        return
    from tqdm import tqdm

    with tqdm(
        items,
        desc=description,
        total=total,
        unit=unit,
        file=sys.stderr,
        delay=DELAY_SECONDS,
        leave=False,
    ) as bar:
        yield from bar


def _on_terminal() -> bool:
    # Under pythonw and some workers, standard error is None, closed or not a real file.
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False
