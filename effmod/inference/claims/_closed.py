"""Closed testing of no effect in each subgroup (Lee, Small and Rosenbaum, section 4)."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations

import numpy as np
from scipy.special import ndtr

from effmod.data._errors import InputError
from effmod.data._types import Floats, Ints
from effmod.inference.claims._groups import Groups
from effmod.inference.effects._bounds import Moments, evidence, is_blank
from effmod.inference.normal._max_normal import max_of_deviates
from effmod.inference.search._analysis import Analysis

MAX_RESCORED = 12


def adjusted_pvalues(groups: Groups, gamma: float) -> Floats:
    """For each subgroup, the largest p-value of any intersection that includes it."""
    analysis = groups.analysis
    if analysis.settings.constant_effect:
        raise InputError(
            "closed_test is for null='no_effect'. For claims about subgroups under a constant "
            "effect, use subgroup_table."
        )
    scale = analysis.measure.shared_scale
    if scale == "global":
        raise InputError(
            "With scale='global', a subgroup's scores depend on sets outside it, so closed "
            "testing is not valid. Use scale='closed', 'interaction' or 'group'."
        )
    return _step_down(groups, gamma) if scale is None else _every_intersection(analysis, gamma)


def _intersection(analysis: Analysis, rows: Ints, moments: Moments) -> float:
    """The p-value for no effect in any of some subgroups."""
    comparisons, sides = analysis.subgroups.comparisons[rows], analysis.settings.sides
    both = evidence(comparisons, moments)
    results = [1.0]
    for side in sides:
        largest = both[side].max()
        if not is_blank(largest, comparisons, moments.variance[side]):
            tail = max_of_deviates(comparisons, moments.variance[side]).sf(largest)
            results.append(len(sides) * tail)
    return min(results)


def _step_down(groups: Groups, gamma: float) -> Floats:
    """With fixed scores, dropping other subgroups only lowers the strongest one's p-value."""
    adjusted, so_far = np.ones(len(groups.analysis.sizes)), 0.0
    sides = groups.analysis.settings.sides
    for row, value, side, remaining in strongest_first(groups, sides, gamma):
        so_far = max(so_far, len(sides) * groups.largest(remaining, side, gamma).sf(value))
        if so_far >= 1:
            break
        adjusted[row] = so_far
    return adjusted


def strongest_first(
    groups: Groups, sides: tuple[int, ...], gamma: float
) -> Iterator[tuple[int, float, int, Ints]]:
    """Each subgroup with its evidence of an effect, the side of that, and those not yet passed."""
    rows = groups.family
    both = np.array([groups.alone(row).effect_deviates(gamma) for row in rows.tolist()])
    both = both.reshape(-1, 2)[:, sides]
    order = np.argsort(-both.max(axis=1), kind="stable")
    for place, k in enumerate(order):
        yield int(rows[k]), float(both[k].max()), sides[both[k].argmax()], rows[order[place:]]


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
        scored = analysis.measure.statistic(analysis.sets, subgroups.cells, in_scope, analysis.axis)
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
            adjusted[rows] = np.maximum(adjusted[rows], _intersection(analysis, rows, moments))
    return adjusted
