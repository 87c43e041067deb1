"""Run work through joblib, in order and with a progress bar, under any back end."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from joblib import cpu_count, effective_n_jobs
from sklearn.utils.parallel import Parallel

from effmod._progress import progress

T = TypeVar("T")
R = TypeVar("R")

#: With fewer rows, NumPy's calls are so short that threads mostly wait for the interpreter.
THREADED_ROWS = 50_000


def run_jobs(
    calls: Iterable[Any],
    n_jobs: int | None,
    description: str,
    total: int,
    unit: str = "it",
    *,
    threads: bool = False,
) -> list[Any]:
    """The results of the calls, in their order. Make each with `sklearn.utils.parallel.delayed`.

    `threads` are for calls that release the interpreter; a back end that the user chose overrules.
    """
    # Asked for threads, joblib forgets the number of jobs that it was configured with.
    how = (
        {"n_jobs": effective_n_jobs(n_jobs), "prefer": "threads"} if threads else {"n_jobs": n_jobs}
    )
    try:
        streaming = Parallel(**how, return_as="generator")
    except ValueError:
        # The multiprocessing back end returns everything at once, so count jobs as they are sent.
        return Parallel(**how)(progress(calls, description, total=total, unit=unit))
    return list(progress(streaming(calls), description, total=total, unit=unit))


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
