"""The typical shift by M-scores, and the mean, for matched sets of any size."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from effmod.data._errors import InputError
from effmod.data._sets import MatchedSets
from effmod.data._subgroups import Subgroups
from effmod.data._types import Floats, Ints
from effmod.inference._statistic import (
    Axis,
    CellStatistic,
    Moments,
    cell_members,
    commonest,
    distinct_values,
    pair_moments,
    set_bounds,
)
from effmod.inference.measures._measure import Linearised, Measure, Scorer, Scores
from effmod.inference.measures._models import huber_linear
from effmod.inference.measures._people import people_measure

# While scores are computed, each comparison of two members takes up to 32 bytes.
MAX_COMPARISONS = 60_000_000
# Sets of one size are scored together, about this many comparisons at a time.
_BATCH = 1_000_000
# Up to this size, a dense matrix takes a set's differences faster than a sparse one.
_SMALL_SET = 16
# In median absolute deviations; about 2 standard deviations of a normal difference.
HUBER_TRIM = 3.0
_SCALED_IN = {
    "closed": "the sets in the tested subgroups",
    "global": "all the tested sets",
    "interaction": "each {cell}",
    "group": "each {cell}",
}


@dataclass(frozen=True)
class Psi:
    """The ψ function of an M-statistic, and how its argument is scaled."""

    inner: float
    trim: float
    quantile: float
    scale: str

    @property
    def is_mean(self) -> bool:
        return self.inner == 0 and self.trim == np.inf

    def __call__(self, differences: Floats, scale: Floats | float, tolerance: float) -> Floats:
        if self.inner == 0 < self.trim:
            scaled = differences / (scale * self.trim)
            return scaled.clip(-1.0, 1.0, out=scaled)
        beyond = np.abs(differences) - self.inner * scale
        beyond[beyond <= tolerance] = 0.0
        if self.inner == self.trim:
            return np.sign(differences) * (beyond > 0)
        if self.trim == np.inf:
            return np.sign(differences) * beyond / scale
        return np.sign(differences) * np.minimum(beyond / (scale * (self.trim - self.inner)), 1.0)


MEAN = Psi(0.0, np.inf, 0.5, "global")
_HUBER = Psi(0.0, HUBER_TRIM, 0.5, "closed")


def check_comparisons(sets: MatchedSets) -> None:
    """Refuse sets with more pairs of members than M-scores can compare."""
    if not sets.all_pairs and (needed := int(_comparisons(sets.sizes).sum())) > MAX_COMPARISONS:
        raise InputError(
            f"M-scores would compare {needed:,} pairs of members within sets, above the limit "
            f"of {MAX_COMPARISONS:,}. Make the sets smaller, or compare means with "
            "effect='difference', and leave out scores."
        )


def _comparisons(sizes: Ints) -> Ints:
    return sizes * (sizes - 1) // 2


def huber(sets: MatchedSets) -> Measure:
    check_comparisons(sets)
    return _huber()


def _huber() -> Measure:
    return replace(_measure(_HUBER, "'huber'"), scores_name="Huber M-scores")


def default_huber(sets: MatchedSets) -> Measure:
    """Huber's scores with at least the variance seen between sets. Named scores agree with R."""
    # The limit waits: for subgroups of people this becomes a regression, which has none.
    named = _huber()
    between = ", with the variance between sets where that exceeded the permutation variance."
    return replace(
        named,
        statistic=partial(MStatistic, psi=_HUBER, empirical=True),
        linearised=huber_scores,
        for_people=_shift_of_people,
        set_model=_set_scores,
        arguments={"effect": "'shift'"},
        method=named.method.removesuffix(".") + between,
    )


def _shift_of_people(measure: Measure, adjusted: bool) -> Measure:
    return people_measure(
        measure,
        partial(huber_linear, HUBER_TRIM),
        "Huber's [@m], for their residual from the subgroup's own intercept and the effect"
        f"{' and their baseline' if adjusted else ''}",
        scores="huber",
        scores_name="Huber M-scores of each person's residual",
    )


def _set_scores(sets: MatchedSets, weights: Floats) -> Scorer:
    """A set's score is its lone member's. The floor is the permutation variance."""
    statistic = MStatistic(sets, Subgroups.whole(sets.n_sets), axis := Axis.of(sets), _HUBER)
    starts, halves, squares = sets.offsets[:-1], weights / 2, weights * weights / sets.sizes

    def scores(tau: float, slopes: Floats) -> Scores:
        if sets.all_pairs:
            return halves * statistic.set_scores(tau), slopes, None, 0.0
        q = statistic.member_scores(tau)
        return weights * q[starts], slopes, None, float(squares @ np.add.reduceat(q * q, starts))

    above, below = (scores(axis.centre + k * axis.stride, weights)[0].sum() for k in (-1, 1))
    return partial(scores, slopes=weights * ((above - below) / (2 * axis.stride * weights.sum())))


def group_huber(sets: MatchedSets) -> Measure:
    measure = m_scores(replace(_HUBER, scale="group"), "'group_huber'", sets)
    return replace(
        measure, scores_name="Huber M-scores scaled within cells (the group M-statistic)"
    )


def mean(sets: MatchedSets) -> Measure:
    return replace(m_scores(MEAN, "'mean'", sets), scores_name="the outcomes themselves (the mean)")


def m_scores(psi: Psi, code: str, sets: MatchedSets) -> Measure:
    """The shift for any ψ; `code` is the argument `scores` that gives it."""
    if not psi.is_mean:
        check_comparisons(sets)
    return _measure(psi, code)


def _measure(psi: Psi, code: str) -> Measure:
    measure = Measure(
        scores=code.strip("'"),
        statistic=partial(MStatistic, psi=psi),
        # Ranks stop changing at the end of the data; M-scores only approach their limit.
        axis=partial(Axis.of, reach=1e3),
        shared_scale=None if psi.is_mean or psi.scale in ("interaction", "group") else psi.scale,
        arguments={"scores": code},
        about="M-estimates, treated minus control: typical shifts, not means",
        scores_name=f"M-scores, {code}",
        method=f"The deviates used {_described(psi)}.",
        score_axis="M-score of the {difference}",
    )
    if not psi.is_mean:
        return measure
    return replace(
        measure,
        additive=True,
        sees_outliers=True,
        name="mean difference",
        about="mean differences, treated minus control",
        score_axis="Treated-control {difference}",
    )


def _described(psi: Psi) -> str:
    if psi.is_mean:
        return "the untransformed treated-minus-control differences"
    inner = f", inner trimming [@inner] at {psi.inner:.12g}" if psi.inner else ""
    trim = f"trimming at {psi.trim:.12g}" if psi.trim < np.inf else "no outer trimming"
    group = ", then multiplied by that scale (the group M-statistic [@group_m])"
    return (
        f"Huber-Maritz M-scores [@m] with {trim}{inner} and a scale equal to the "
        f"{psi.quantile:.12g} quantile of the absolute within-set differences in "
        f"{_SCALED_IN[psi.scale]}{group if psi.scale == 'group' else ''}"
    )


def scale_of(distances: Floats, quantile: float) -> float:
    """The type-7 quantile of the distances with each counted twice, once for each order.

    If that is 0, it is the quantile of the non-zero distances. It reorders `distances`.
    """
    if not len(distances):
        return 1.0
    position = (2 * len(distances) - 1) * quantile
    below = int(position)
    distances.partition(below // 2)
    scale = distances[below // 2]
    if below % 2:
        scale += (position - below) * (distances[below // 2 + 1 :].min() - scale)
    return float(scale) or scale_of(distances[distances > 0], quantile)


#: Each set's cell, where cells have their own scales; and the sets behind each scale.
_Scaling: TypeAlias = tuple[Ints | None, Sequence[Ints | slice]]
#: Some sets of one size, in the order of their cells: those cells; the members' positions and
#: leads, with a column for each set; and the scaling.
_Batch: TypeAlias = tuple[Ints, Ints, Floats, _Scaling]


class MStatistic(CellStatistic):
    """Each member scores the sum of ψ over its differences from the others, over the set's size.

    That is qⱼ = Σₖ ψ((yⱼ - yₖ) / s) / n, with τ taken from the treated, where the scale s is a
    quantile of the |yⱼ - yₖ|. With `empirical`, a variance is at least the one seen between sets.

    References
    ----------
    Rosenbaum, "Sensitivity analysis for m-estimates, tests, and confidence intervals in matched
    observational studies".
    Fan and Small, "A subgroup-aware scoring approach to the study of effect modification in
    observational studies".
    """

    def __init__(
        self,
        sets: MatchedSets,
        subgroups: Subgroups,
        axis: Axis,
        psi: Psi,
        empirical: bool = False,
    ) -> None:
        cells, in_scope = subgroups.cells, subgroups.in_scope
        self.axis, self._empirical = axis, empirical
        self._sets, self._cells, self._n_cells, self._psi = sets, cells, len(in_scope), psi
        self._in_scope = in_scope
        # Every set is measured from its lone member, and flipped where that is a control.
        # Then a member's lead is a treated-minus-control difference, and τ is taken from it.
        if sets.all_pairs:
            self._leads = sets.differences()
            self._owners, self._scaled_by = self._scaling(cells)
            return
        sizes = sets.sizes
        lone = np.repeat(sets.values[sets.offsets[:-1]], sizes)
        self._leads = (lone - sets.values) * np.repeat(2.0 * sets.lone_treated - 1, sizes)
        if not psi.is_mean:
            check_comparisons(sets)
        self._batches: list[_Batch] = []
        for index, members in sets.by_size():
            order = np.concatenate(cell_members(cells[index], self._n_cells))
            step = len(index) if psi.is_mean else _BATCH // math.comb(len(members), 2) or 1
            for part in np.split(order, range(step, len(order), step)):
                own, places = cells[index[part]], np.ascontiguousarray(members[:, part])
                self._batches.append((own, places, self._leads[places], self._scaling(own)))

    def _scaling(self, cells: Ints) -> _Scaling:
        """For sets that are in these cells."""
        if self._psi.scale in ("interaction", "group") and self._n_cells > 1:
            return cells, cell_members(cells, self._n_cells)
        if self._psi.scale == "closed" and not self._in_scope.all():
            return None, [np.flatnonzero(self._in_scope[cells])]
        return None, [slice(None)]

    def member_scores(self, tau: float) -> Floats:
        """The score of every member, in the order of the sets' values."""
        if self._sets.all_pairs:
            half = self.set_scores(tau) / 2
            return np.column_stack([half, -half]).ravel()
        scores = np.empty(len(self._leads))
        for (_, members, *_), own in zip(self._batches, self._by_batch(tau), strict=True):
            scores[members] = own
        return scores

    def _by_batch(self, tau: float) -> list[Floats]:
        """The members' scores, with a column for each set."""
        adjusted = [self._without_noise(tau - leads) for _, _, leads, _ in self._batches]
        for own in adjusted:
            own[0] = 0.0
        if self._psi.is_mean:
            return [own - own.mean(axis=0) for own in adjusted]
        differencing = lru_cache(1)(_differencing)
        differences = [differencing(len(own)) @ own for own in adjusted]
        scalings = [scaling for *_, scaling in self._batches]
        scales = self._scales(
            [self._distances(own, by) for own, (_, by) in zip(differences, scalings, strict=True)]
        )
        return [
            differencing(len(own)).T @ self._apply_psi(part, scales, owners) / len(own)
            for own, part, (owners, _) in zip(adjusted, differences, scalings, strict=True)
        ]

    def set_scores(self, tau: float) -> Floats:
        if self._sets.all_pairs:
            shifted = self._leads - tau
            if self._psi.is_mean:
                return self._without_noise(shifted)
            scales = self._scales([self._distances(shifted, self._scaled_by)])
            return self._apply_psi(shifted, scales, self._owners)
        sizes = self._sets.sizes
        return self.member_scores(tau)[self._sets.offsets[:-1]] * sizes / (sizes - 1)

    def moments(self, tau: float, gamma: float) -> Moments:
        if self._sets.all_pairs:
            q = self.set_scores(tau)
            return pair_moments(self._sum(q), self._sum(np.abs(q)), self._sum(q * q), gamma)
        scores, sums = self._by_batch(tau), np.zeros((5, self._n_cells))
        for (cells, *_), q in zip(self._batches, scores, strict=True):
            self._add(sums[0], q[0], cells)
            self._add(sums[1:], set_bounds(q, gamma).reshape(4, -1), cells)
        total, mean, variance = sums[0], sums[1:3], sums[3:]
        if self._empirical:
            variance *= np.maximum(self._variance_ratios(scores), 1.0)
        return Moments(np.array([total, -total]), mean, variance)

    def variance_ratio(self, tau: float) -> float:
        if self._empirical or self._sets.all_pairs:
            return 1.0
        return float(self._variance_ratios(self._by_batch(tau))[0])

    def _variance_ratios(self, scores: list[Floats]) -> Floats:
        """Each cell's variance between sets over its permutation variance, with no hidden bias.

        It is above 1 where treatment widens the spread: the treated member is then the odd one.
        """
        sums, within = np.zeros((2, self._n_cells))
        between, counts = np.zeros(self._n_cells), np.bincount(self._cells, minlength=self._n_cells)
        batches = [(cells, q) for (cells, *_), q in zip(self._batches, scores, strict=True)]
        for cells, q in batches:
            self._add(sums, q[0], cells)
            self._add(within, np.einsum("ij,ij->j", q, q) / len(q), cells)
        for cells, q in batches:
            self._add(between, (q[0] - (sums / counts)[cells]) ** 2, cells)
        return np.divide(between, within, out=np.ones(len(counts)), where=within > 0)

    def sizes(self, tau: float) -> Floats:
        return self._sum(1 - 1 / self._sets.sizes)

    def is_monotone(self, value: float, moments: Moments, gamma: float) -> bool:
        # Σd / √Σd² is monotone in a shift of d, by the Cauchy-Schwarz inequality.
        return self._psi.is_mean and gamma == 1 and self._sets.all_pairs

    def snap(self, tau: float) -> float:
        leads = self._differences()
        nearest = float(leads[np.abs(leads - tau).argmin()])
        return self.axis.tidy(nearest if abs(nearest - tau) <= 4 * self.axis.tolerance else tau)

    def landmarks(self, low: float, high: float, count: int) -> Floats:
        leads, tolerance = self._differences(), self.axis.tolerance
        inside = leads[(leads >= low - tolerance) & (leads <= high + tolerance)]
        return commonest(*distinct_values(inside, tolerance), low, high, count)

    def _differences(self) -> Floats:
        """Every treated-minus-control difference within a set."""
        if self._sets.all_pairs:
            return self._leads
        return np.delete(self._leads, self._sets.offsets[:-1])

    def _add(self, sums: Floats, per_set: Floats, cells: Ints) -> None:
        """Add a batch's figures to their cells' sums."""
        edges = cells.searchsorted(np.arange(self._n_cells + 1))
        present = np.flatnonzero(np.diff(edges))
        sums[..., present] += np.add.reduceat(per_set, edges[present], axis=-1)

    def _sum(self, per_set: Floats) -> Floats:
        if self._n_cells == 1:
            return per_set.sum(keepdims=True)
        return np.bincount(self._cells, per_set, self._n_cells).astype(float, copy=False)

    def _without_noise(self, differences: Floats) -> Floats:
        differences[np.abs(differences) <= self.axis.tolerance] = 0.0
        return differences

    def _distances(self, differences: Floats, scaled_by: Iterable[Ints | slice]) -> list[Floats]:
        """The absolute differences behind each scale. Rounding noise is zeroed, in both."""
        distances = np.abs(differences)
        if (noise := distances <= self.axis.tolerance).any():
            differences[noise] = distances[noise] = 0.0
        return [distances[..., group].ravel() for group in scaled_by]

    def _scales(self, by_batch: list[list[Floats]]) -> list[float]:
        return [
            scale_of(np.concatenate(parts) if len(parts) > 1 else parts[0], self._psi.quantile)
            for parts in zip(*by_batch, strict=True)
        ]

    def _apply_psi(self, differences: Floats, scales: list[float], owners: Ints | None) -> Floats:
        scale = scales[0] if owners is None else np.array(scales)[owners]
        terms = self._psi(differences, scale, self.axis.tolerance)
        return terms * scale if self._psi.scale == "group" else terms


def _differencing(size: int) -> "Floats | sparse.csr_array":
    """The matrix that takes a set's values to the difference within each couple of members."""
    return _dense_differencing(size) if size <= _SMALL_SET else _sparse_differencing(size)


@cache
def _dense_differencing(size: int) -> Floats:
    return _sparse_differencing(size).toarray()


def _sparse_differencing(size: int) -> sparse.csr_array:
    members = np.column_stack(np.triu_indices(size, 1)).astype(np.int32).ravel()
    starts = np.arange(0, len(members) + 1, 2, dtype=np.int32)
    return sparse.csr_array((np.tile([1.0, -1.0], len(starts) - 1), members, starts))


def huber_scores(sets: MatchedSets) -> Linearised:
    """Each set's mean of ψ over its treated-control couples, and the mean of its derivative."""
    leads = sets.couples()
    tau = _median(leads)
    distances = np.abs(leads - tau)
    distances[distances <= 1e-12 * abs(tau)] = 0.0
    if not distances.any():
        return tau, np.zeros(sets.n_sets), np.ones(sets.n_sets)
    trim, counts = HUBER_TRIM * scale_of(distances, 0.5), sets.sizes - 1
    weights = np.ones(len(leads)) if sets.all_pairs else np.repeat(1 / counts, counts)
    # Newton's method on a piecewise linear function that falls: it ends in a few steps.
    for _ in range(50):
        scores = np.clip(leads - tau, -trim, trim)
        inside = np.abs(scores) < trim
        step = float(weights @ scores) / max(float(weights @ inside), sets.n_sets / 2)
        if abs(step) < 1e-9 * trim:
            break
        tau += step
    if sets.all_pairs:
        return tau, scores, inside.astype(float)
    starts = np.cumsum(counts) - counts
    return tau, np.add.reduceat(weights * scores, starts), np.add.reduceat(weights * inside, starts)


def _median(values: Floats) -> float:
    """NumPy's, which selects both middle values, takes several times as long."""
    ordered, middle = np.partition(values, len(values) // 2), len(values) // 2
    return float(
        ordered[middle] if len(values) % 2 else (ordered[middle] + ordered[:middle].max()) / 2
    )
