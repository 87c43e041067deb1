"""Progress bars for long work, on a terminal or in a notebook."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")

DELAY_SECONDS = 1.0


def progress(
    items: Iterable[T], description: str, *, total: int | None = None, unit: str = "it"
) -> Iterator[T]:
    """Yield the items, with a bar on standard error once the loop has lasted a second.

    Nothing is written unless someone is watching standard error, and the bar is erased at the end.
    `total` is needed only where `items` has no length.
    """
    if not _watched():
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


@contextmanager
def working(description: str) -> Iterator[None]:
    """The same for one long step, of which only the time so far is known."""
    if not _watched():
        yield
        return
    from tqdm import tqdm

    def tick() -> None:
        while not done.wait(DELAY_SECONDS / 2 or 0.01):
            bar.update(0)

    done, style = threading.Event(), {"bar_format": "{desc}: {elapsed}", "miniters": 0}
    with tqdm(desc=description, file=sys.stderr, delay=DELAY_SECONDS, leave=False, **style) as bar:
        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            clock.join()


def _watched() -> bool:
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    # Under pythonw and some workers, standard error is None, closed or not a real file.
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False
