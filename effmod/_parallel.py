"""Run work through joblib, in order and with a progress bar, under any back end."""

from collections.abc import Iterable
from typing import Any

from joblib import effective_n_jobs
from sklearn.utils.parallel import Parallel

from effmod._progress import progress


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
