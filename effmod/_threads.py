"""Share work on large arrays among threads. NumPy releases the interpreter while it computes."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from joblib import cpu_count, effective_n_jobs

from effmod._progress import progress

T = TypeVar("T")
R = TypeVar("R")

#: With fewer rows, NumPy's calls are so short that threads mostly wait for the interpreter.
THREADED_ROWS = 50_000


def n_threads(n_rows: int) -> int:
    """For arrays of this many rows: as many as joblib is configured to have jobs."""
    jobs = effective_n_jobs(None) if n_rows >= THREADED_ROWS else 1
    return min(jobs, cpu_count()) if jobs > 1 else 1


def in_threads(
    work: Callable[[T], R], items: Sequence[T], n_rows: int, description: str = "", unit: str = "it"
) -> list[R]:
    """The work on each item, over arrays of `n_rows` that are too large to send to a worker.

    A `description` shows a progress bar.
    """

    def collected(done: Iterable[R]) -> list[R]:
        return list(
            progress(done, description, total=len(items), unit=unit) if description else done
        )

    if (count := n_threads(n_rows)) == 1:
        return collected(map(work, items))
    with ThreadPoolExecutor(count) as pool:
        return collected(pool.map(work, items))
