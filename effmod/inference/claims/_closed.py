"""Closed testing of no effect in each subgroup (Lee, Small and Rosenbaum, section 4)."""

from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from effmod.data._errors import InputError
from effmod.data._types import Floats, Ints
from effmod.inference.effects._bounds import Moments, evidence, is_blank
from effmod.inference.normal._max_normal import max_of_deviates
from effmod.inference.search._analysis import Analysis

MAX_RESCORED = 12


def adjusted_pvalues(analysis: Analysis, gamma: float) -> Floats:
    """For each subgroup, the largest p-value of any intersection that includes it."""
    if analysis.settings.constant_effect:
        raise InputError(
            "closed_test is for null='no_effect'. For claims about subgroups under a constant "
            "effect, use subgroup_table."
        )
    scale = analysis.scoring.shared_scale
    if scale == "global":
        raise InputError(
            "With scale='global', a subgroup's scores depend on sets outside it, so closed "
            "testing is not valid. Use scale='closed', 'interaction' or 'group'."
        )
    return _step_down(analysis, gamma) if scale is None else _every_intersection(analysis, gamma)


def _intersection(analysis: Analysis, rows: Ints, moments: Moments) -> tuple[float, int]:
    """The p-value for no effect in any of some subgroups, and the subgroup that gives it."""
    comparisons, sides = analysis.subgroups.comparisons[rows], analysis.settings.sides
    both = evidence(comparisons, moments)
    results = [(1.0, int(rows[0]))]
    for side in sides:
        largest = both[side].max()
        if not is_blank(largest, comparisons, moments.variance[side]):
            tail = max_of_deviates(comparisons, moments.variance[side]).sf(largest)
            results.append((len(sides) * tail, int(rows[both[side].argmax()])))
    return min(results)


def _step_down(analysis: Analysis, gamma: float) -> Floats:
    """With fixed scores, dropping other subgroups only lowers the strongest one's p-value."""
    moments = analysis.statistic.moments(0.0, gamma)
    remaining = np.arange(len(analysis.sizes))
    adjusted, so_far = np.ones(len(remaining)), 0.0
    while len(remaining) and so_far < 1:
        pvalue, row = _intersection(analysis, remaining, moments)
        adjusted[row] = so_far = max(so_far, pvalue)
        remaining = remaining[remaining != row]
    return adjusted


def _every_intersection(analysis: Analysis, gamma: float) -> Floats:
    """The scale comes from the sets in the tested subgroups, so each intersection is rescored."""
    subgroups, sides = analysis.subgroups, list(analysis.settings.sides)
    count = len(subgroups.names)
    if count > MAX_RESCORED:
        raise InputError(
            f"Closed testing with scale='closed' rescores every intersection, and is limited to "
            f"{MAX_RESCORED} subgroups; there are {count}. Use scores='group_huber'."
        )

    @cache
    def rescored(scope: bytes) -> Moments:
        in_scope = np.frombuffer(scope, dtype=bool)
        scored = analysis.scoring.statistic(analysis.sets, subgroups.cells, in_scope, analysis.axis)
        return scored.moments(0.0, gamma)

    candidates = []
    for size in range(1, count + 1):
        for rows in map(np.array, combinations(range(count), size)):
            comparisons = subgroups.comparisons[rows]
            moments = rescored(comparisons.any(axis=0).tobytes())
            largest = evidence(comparisons, moments)[sides].max()
            single = ndtr(-largest) if largest else 1.0
            candidates.append((min(1.0, len(sides) * size * single), rows, moments))
    adjusted = np.zeros(count)
    # An intersection whose Bonferroni bound raises no adjusted p-value needs no exact one.
    for bound, rows, moments in sorted(candidates, key=lambda candidate: -candidate[0]):
        if bound > adjusted[rows].min():
            adjusted[rows] = np.maximum(adjusted[rows], _intersection(analysis, rows, moments)[0])
    return adjusted
