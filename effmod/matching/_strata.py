"""Match the exact strata one by one, as jobs."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed

from effmod._parallel import run_jobs
from effmod.data._types import Bools, Ints
from effmod.matching._nearest import allowed_threads
from effmod.matching._problem import Subjects

#: The positions of a stratum's treated and of its controls.
Stratum: TypeAlias = tuple[Ints, Ints]
#: The treated and the control of each couple, and whether the optimum is certain.
Matched: TypeAlias = tuple[Ints, Ints, bool]
Solver: TypeAlias = Callable[[Subjects, Ints, Ints], Matched]

# Small strata share a job, of about this many subjects.
_JOB_SIZE = 2_000


def mixed_strata(stratum: Ints, treated: Bools) -> list[Stratum]:
    """The strata that have both groups. `stratum` never falls."""
    sizes = np.bincount(stratum)
    ends, n_treated = np.cumsum(sizes), np.bincount(stratum[treated], minlength=len(sizes))
    mixed = np.flatnonzero((n_treated > 0) & (n_treated < sizes))
    members = (np.arange(ends[s] - sizes[s], ends[s]) for s in mixed)
    return [(rows[treated[rows]], rows[~treated[rows]]) for rows in members]


def match_strata(
    solve: Solver, subjects: Subjects, strata: list[Stratum], n_jobs: int | None
) -> Matched:
    """Each job is sent its own subjects only. Workers that have no job lend it their cores."""
    jobs: list[tuple[int, list[Stratum]]] = []
    for treated, controls in strata:
        start, stop = min(treated[0], controls[0]), _stop((treated, controls))
        if not jobs or stop - jobs[-1][0] > _JOB_SIZE:
            jobs.append((start, []))
        jobs[-1][1].append((treated - jobs[-1][0], controls - jobs[-1][0]))
    spare = effective_n_jobs(n_jobs) // max(len(jobs), 1)
    threads = min(spare, allowed_threads()) if spare > 1 else 1
    calls = (
        delayed(_match)(solve, subjects.part(start, start + _stop(own[-1]), threads), own, start)
        for start, own in jobs
    )
    return _joined(run_jobs(calls, n_jobs if len(jobs) > 1 else 1, "Matching", len(jobs), "part"))


def _stop(stratum: Stratum) -> int:
    return int(max(stratum[0][-1], stratum[1][-1])) + 1


def _match(solve: Solver, subjects: Subjects, strata: list[Stratum], start: int) -> Matched:
    treated, controls, exact = _joined([solve(subjects, *stratum) for stratum in strata])
    return treated + start, controls + start, exact


def _joined(parts: list[Matched]) -> Matched:
    nobody = np.empty(0, dtype=np.intp)
    treated, controls, exact = zip((nobody, nobody, True), *parts, strict=True)
    return np.concatenate(treated), np.concatenate(controls), all(exact)
