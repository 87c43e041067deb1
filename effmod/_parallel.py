"""Run jobs through joblib, in order and with a progress bar, under any back end."""

from collections.abc import Iterable
from typing import Any

from sklearn.utils.parallel import Parallel

from effmod._progress import progress


def run_jobs(
    calls: Iterable[Any], n_jobs: int | None, description: str, total: int, unit: str = "it"
) -> list[Any]:
    """The results of the calls, in their order. Make each with `sklearn.utils.parallel.delayed`."""
    try:
        streaming = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        # The multiprocessing back end returns everything at once, so count jobs as they are sent.
        return Parallel(n_jobs=n_jobs)(progress(calls, description, total=total, unit=unit))
    return list(progress(streaming(calls), description, total=total, unit=unit))
