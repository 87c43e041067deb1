"""Match one stratum with SciPy's assignment solvers.

A treated subject has a row for each control that it seeks, numbered by `turn`. Filling a row earns
a reward above any total distance, and more in an earlier turn. The sets of rows that can be
filled form a matroid, so the cheapest assignment fills the most first turns, then the most second
turns and so on, and only then looks at distance.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from effmod.data._errors import InputError
from effmod.data._types import Floats, Ints
from effmod.matching._graph import N_NEIGHBOURS, candidate_pairs
from effmod.matching._problem import Subjects

DENSE_ENTRIES = 25_000_000
MAX_EDGES = 20_000_000
MAX_PAIRS = 10**12


def check_size(n_treated: int, n_available: int, n_controls: int) -> None:
    """Refuse a stratum that would exhaust memory or run for hours."""
    turns = min(n_controls, n_available)
    n_rows = n_treated * turns
    seekers = min(n_rows, n_available) if n_controls == 1 else n_rows
    if n_rows * n_available > DENSE_ENTRIES and (
        seekers * (N_NEIGHBOURS + turns - 1) > MAX_EDGES or n_rows * n_available > MAX_PAIRS
    ):
        raise InputError(
            f"A stratum of {n_treated:,} treated and {n_available:,} controls is too large to "
            f"match 1:{n_controls}. Divide it by listing more columns in exact, lower "
            "n_controls, or match a random sample of the treated."
        )


def dense_limit(subjects: Subjects) -> float:
    """The most pairs that are all compared."""
    # On a line most assignments tie, which slows the dense solver tenfold.
    return DENSE_ENTRIES if subjects.points.shape[1] > 1 else DENSE_ENTRIES / 5


def match_stratum(
    subjects: Subjects, treated: Ints, controls: Ints, n_controls: int
) -> tuple[Ints, Ints, bool]:
    """Return the treated and the control of each pair, and whether the optimum is certain."""
    turns = min(n_controls, len(controls))
    if not subjects.has_calipers:
        turns = min(turns, -(-len(controls) // len(treated)))
    rows, turn = np.repeat(treated, turns), np.tile(np.arange(turns), len(treated))
    twin_rows, twin_controls = treated[:0], controls[:0]
    if not subjects.has_calipers and len(rows) * len(controls) > 10_000:
        # By the triangle inequality, some optimal matching pairs off identical subjects.
        sure = np.flatnonzero(turn < max(len(controls) // len(treated), 1))
        i, j = _twins(subjects.pattern[rows[sure]], subjects.pattern[controls])
        twin_rows, twin_controls = rows[sure[i]], controls[j]
        rows, turn = np.delete(rows, sure[i]), np.delete(turn, sure[i])
        controls = np.delete(controls, j)
    exact = len(rows) * len(controls) <= dense_limit(subjects)
    if exact:
        i, j = _solve_dense(subjects, rows, turn, controls)
    elif turns == 1 and len(rows) > len(controls):
        j, i = _solve_sparse(subjects, controls, np.zeros_like(controls), rows)
    else:
        i, j = _solve_sparse(subjects, rows, turn, controls)
    return np.append(twin_rows, rows[i]), np.append(twin_controls, controls[j]), exact


def _twins(a: Ints, b: Ints) -> tuple[Ints, Ints]:
    """Pair off equal entries of two sorted arrays."""
    place = np.searchsorted(b, a) + np.arange(len(a)) - np.searchsorted(a, a)
    found = np.flatnonzero(place < np.searchsorted(b, a, side="right"))
    return found, place[found]


def _round_to_whole(distance: Floats, n_pairs: int, turns: int) -> float:
    """Turn distances, in place, into whole costs from 1 up; return a cost above any total.

    Whole numbers add exactly. So the last bits of a distance, which vary with the machine and a
    column's unit, do not choose among equally good matchings, and the sparse solver cannot cycle.
    """
    steps = min(2**32, 2**50 // ((n_pairs + 1) * turns))
    distance *= (steps - 1) / (distance.max(initial=0.0) or 1.0)
    np.rint(distance, out=distance)
    distance += 1  # to the sparse solver, 0 is no edge
    return float((n_pairs + 1) * steps)


def _solve_dense(subjects: Subjects, rows: Ints, turn: Ints, columns: Ints) -> tuple[Ints, Ints]:
    cost, turns = subjects.all_distances(rows, columns), int(turn.max(initial=0)) + 1
    reward = _round_to_whole(cost, min(cost.shape), turns)
    if subjects.has_calipers or (len(rows) > len(columns) and turn.any()):
        cost -= reward * (turns - turn[:, None])
        # A forbidden pair earns nothing, which is the same as leaving both unmatched.
        cost *= subjects.allowed(rows[:, None], columns)
    i, j = linear_sum_assignment(cost)
    kept = subjects.allowed(rows[i], columns[j])
    return i[kept], j[kept]


def _solve_sparse(subjects: Subjects, rows: Ints, turn: Ints, columns: Ints) -> tuple[Ints, Ints]:
    i, j, greedy = candidate_pairs(subjects, rows, turn, columns)
    if not len(i):
        return i, j
    return _solve_graph(i, j, subjects.distances(rows[i], columns[j]), turn, greedy)


def _solve_graph(i: Ints, j: Ints, cost: Floats, turn: Ints, known: Ints) -> tuple[Ints, Ints]:
    """The best matching on the edges (i, j); `known` is some matching on them, -1 for none."""
    # The solver's time grows with the size of the matrix, so leave out whoever has no edge.
    rows, i = np.unique(i, return_inverse=True)
    n, turns = len(rows), int(turn.max()) + 1
    reward = _round_to_whole(cost, n, turns)
    # SciPy first looks for any full matching, which can take longer than the solution itself
    # unless one lies on the diagonal. If none is known, columns for going without provide it.
    diagonal = known[rows]
    if (diagonal < 0).any():
        diagonal = np.full(n, -1)
    columns = np.append(diagonal, np.setdiff1d(j, diagonal))
    place = np.empty(j.max() + 1, dtype=np.int32)
    place[columns[columns >= 0]] = np.flatnonzero(columns >= 0)
    j = place[j]
    if diagonal[0] < 0:
        i, j = np.append(i, np.arange(n)), np.append(j, np.arange(n))
        cost = np.append(cost, reward * (turns - turn[rows]))
    # One spare column avoids the solver's path for square matrices, which is slow on near ties.
    shape = (n, len(columns) + 1)
    graph = csr_array((cost, (i.astype(np.int32), j.astype(np.int32))), shape=shape)
    i, j = min_weight_full_bipartite_matching(graph)
    real = columns[j] >= 0
    return rows[i[real]], columns[j[real]]
