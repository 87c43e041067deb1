"""The typical shift by weighted ranks, which withstand more hidden bias than Wilcoxon's."""

import math
from functools import partial

import numpy as np
from scipy.stats import rankdata

from effmod.data._errors import InputError
from effmod.data._sets import MatchedSets
from effmod.data._subgroups import Subgroups
from effmod.data._types import Floats
from effmod.inference._statistic import (
    Axis,
    CellStatistic,
    Moments,
    Plateau,
    cell_members,
    commonest,
    distinct_values,
    set_bounds,
)
from effmod.inference.measures._measure import Measure

# With more distinct differences than this, a step is too small to hide a minimum, and too many
# lie near it to visit them all.
_MOST_STEPPED = 300


def weighted_ranks(m: int, low: int, high: int, sets: MatchedSets) -> Measure:
    name, sizes = f"u{m}{low}{high}", sets.sizes
    if not sets.lone_treated.all() or sizes.min() < sizes.max():
        found = f"the sets have {sizes.min()} to {sizes.max()} members"
        raise InputError(
            f"scores={name!r} needs pairs, or sets of one treated and equally many controls, but "
            f"{found if sets.lone_treated.all() else 'some sets have several treated'}. "
            "Use scores='huber'."
        )
    return Measure(
        scores=name,
        statistic=partial(WeightedRankStatistic, weighting=(m, low, high)),
        # A set's differences can lie far outside the range of the sets' mean differences.
        axis=partial(Axis.of, reach=1e3),
        arguments={"scores": repr(name)},
        about="Hodges-Lehmann estimates from weighted ranks, treated minus control: typical "
        "shifts, not means",
        scores_name=f"weighted ranks ({m}, {low}, {high})",
        method="The deviates used ranks within sets, weighted by the rank of the set's range "
        f"within its {{cell}} as in the U-statistic ({m}, {low}, {high}) [@u_statistic], "
        "extended to blocks [@weighted_ranks].",
        score_axis="Weighted rank of the {difference}, within its {cell}",
        score_caption="Sets whose members differ little get almost no weight.",
    )


u858, u868, u878, u888 = (partial(weighted_ranks, 8, low, 8) for low in (5, 6, 7, 8))


class WeightedRankStatistic(CellStatistic):
    """A member scores its average rank within its set, times a weight that grows with the range.

    With τ taken from the treated, let p be the average rank of a set's range within its cell, over
    the cell's number of sets. For the `weighting` (m, low, high), the set's weight is

        φ(p) = Σ l · C(m, l) · p^(l - 1) · (1 - p)^(m - l),  summed over l from low to high.

    References
    ----------
    Rosenbaum, "A new U-statistic with superior design sensitivity in matched observational
    studies".
    Rosenbaum, "Bahadur efficiency of observational block designs".
    """

    def __init__(
        self, sets: MatchedSets, subgroups: Subgroups, axis: Axis, weighting: tuple[int, int, int]
    ) -> None:
        self.axis, self._weighting, self._cells = axis, weighting, subgroups.cells
        self._members = cell_members(subgroups.cells, subgroups.n_cells)
        #: The treated less each control, in rising order, with a column per set.
        self._leads = np.sort(sets.couples().reshape(sets.n_sets, -1).T, axis=0)
        steps = np.diff(self._leads, axis=0, prepend=-np.inf) > 2 * axis.tolerance
        self._control_ranks = rankdata(-steps.cumsum(axis=0), axis=0)
        self._distinct = distinct_values(self._leads.ravel(), axis.tolerance)
        self.stepped = len(self._distinct[0]) <= _MOST_STEPPED

    def _scores(self, tau: float, tolerance: float) -> tuple[Floats, float, float]:
        """Centred scores, treated first; and how far τ can fall and rise before any changes."""
        gaps = self._leads - tau
        signs = np.sign(gaps) * (np.abs(gaps) > tolerance)
        controls = self._control_ranks - (len(gaps) + 1 + signs) / 2
        ranges = np.maximum(gaps[-1], 0) - np.minimum(gaps[0], 0)
        rates = 1.0 * (gaps[0] < 0) - (gaps[-1] > 0)
        weights, changes = np.empty(len(ranges)), [gaps.ravel()]
        for members in self._members:
            order = members[np.argsort(ranges[members])]
            apart, closing = np.diff(ranges[order]), -np.diff(rates[order])
            changes.append(apart[closing != 0] / closing[closing != 0])
            edges = np.flatnonzero(np.concatenate([[True], apart > 2 * tolerance, [True]]))
            ranks = (edges[:-1] + edges[1:] + 1) / 2
            weights[order] = np.repeat(self._weight(ranks / len(order)), np.diff(edges))
        found = np.concatenate(changes)
        fall, rise = found[found <= 0].max(initial=-np.inf), found[found >= 0].min(initial=np.inf)
        return weights * np.vstack([signs.sum(axis=0) / 2, controls]), fall, rise

    def _weight(self, p: Floats) -> Floats:
        m, low, high = self._weighting
        terms = (
            k * math.comb(m, k) * p ** (k - 1) * (1 - p) ** (m - k) for k in range(low, high + 1)
        )
        return sum(terms, np.zeros(len(p)))

    def _moments(self, scores: Floats, gamma: float) -> Moments:
        rows = [scores[0], -scores[0], *set_bounds(scores, gamma).reshape(4, -1)]
        sums = np.array([np.bincount(self._cells, row) for row in rows], dtype=float)
        return Moments(*sums.reshape(3, 2, -1))

    def moments(self, tau: float, gamma: float) -> Moments:
        return self._moments(self._scores(tau, self.axis.tolerance)[0], gamma)

    def plateau(self, tau: float, gamma: float) -> Plateau:
        # Just past τ, with a tolerance so fine that only equal differences still tie.
        edge = tau + self.axis.tolerance
        scores, fall, rise = self._scores(edge, self.axis.tolerance / 4)
        return self._moments(scores, gamma), edge + fall, edge + rise

    def is_monotone(self, value: float, moments: Moments, gamma: float) -> bool:
        # For pairs without ties these are signed ranks with rising scores, as Wilcoxon's are.
        untied_pairs = len(self._leads) == 1 and self._distinct[1].max() == 1
        return bool(untied_pairs and not self.stepped and value >= 0)

    def landmarks(self, low: float, high: float, count: int) -> Floats:
        return commonest(*self._distinct, low, high, count)

    def set_scores(self, tau: float) -> Floats:
        return self._scores(tau, self.axis.tolerance)[0][0] * (1 + 1 / len(self._leads))

    def variance_ratio(self, tau: float) -> float:
        scores = self._scores(tau, self.axis.tolerance)[0]
        return float(scores[0].var() / ((scores**2).mean() or np.inf))
