"""Match the exact strata, or their blocks, one by one as jobs."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeAlias

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed
from threadpoolctl import threadpool_limits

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
# Up to this many pairs a stratum goes to the dense solver, which releases the interpreter.
_THREADED_PAIRS = 5_000_000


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
    jobs: list[list[Stratum]] = []
    room = 0
    for stratum in strata:
        if (room := room - sum(map(len, stratum))) < 0:
            jobs.append([])
            room = _JOB_SIZE - sum(map(len, stratum))
        jobs[-1].append(stratum)
    spare = effective_n_jobs(n_jobs) // max(len(jobs), 1)
    threads = min(spare, allowed_threads()) if spare > 1 else 1

    def call(own: list[Stratum]) -> Any:
        members = [np.sort(np.concatenate(stratum)) for stratum in own]
        starts, rows = np.cumsum([0, *map(len, members[:-1])]), np.concatenate(members)
        places = [
            (start + among.searchsorted(treated), start + among.searchsorted(controls))
            for (treated, controls), among, start in zip(own, members, starts, strict=True)
        ]
        return delayed(_match)(solve, subjects.part(rows, threads), places, rows)

    n_jobs = n_jobs if len(jobs) > 1 else 1
    shared = effective_n_jobs(n_jobs) > 1 and all(
        len(a) * len(b) <= _THREADED_PAIRS for a, b in strata
    )
    with threadpool_limits(1) if shared else nullcontext():
        return _joined(
            run_jobs(map(call, jobs), n_jobs, "Matching", len(jobs), "part", threads=shared)
        )


def _match(solve: Solver, subjects: Subjects, strata: list[Stratum], rows: Ints) -> Matched:
    treated, controls, exact = _joined([solve(subjects, *stratum) for stratum in strata])
    return rows[treated], rows[controls], exact


def _joined(parts: list[Matched]) -> Matched:
    nobody = np.empty(0, dtype=np.intp)
    treated, controls, exact = zip((nobody, nobody, True), *parts, strict=True)
    return np.concatenate(treated), np.concatenate(controls), all(exact)
