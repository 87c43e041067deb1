"""The largest of any linear forms in standard normals, by fixed quasi-random points.

Two estimators each give the whole distribution in one pass. Averaging over directions is best in
the body, the more so at low rank. Splitting by which form is largest is best in the tail, where
it keeps its relative accuracy.
"""

import math
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

from effmod.data._types import Floats

Singles = NDArray[np.float32]

# log2 of the number of directions at low rank, where they converge fast.
_DIRECTIONS = {2: 10, 3: 13, 4: 15, 5: 15, 6: 17, 7: 18, 8: 18}
# The most multiplications that either estimator may spend, and the most coordinates it may store.
_WORK = 5e10
_STORED = 2**22
# Bins for the directions' reaches. benchmarks/critical_values.py checks the error that they add.
_BINS = 384
# Numbers handled at once, so that they stay in the processor's cache.
_BLOCK = 2**16


class OverlappingTail:
    """P(max(forms @ Z) > c); with `mirrored`, each form's negative counts too.

    With m(u) the largest form along a unit direction u, and r the rank, the tail is the mean over
    u of P(χᵣ > c / m(u)). `most_points` caps the log2 of the number of points.

    References
    ----------
    Genz and Bretz, "Computation of Multivariate Normal and t Probabilities".
    """

    def __init__(self, forms: Floats, *, mirrored: bool, most_points: int = 21) -> None:
        self._forms, self._mirrored = forms, mirrored
        self._scales = np.sqrt((forms**2).sum(axis=1))
        self._rank = forms.shape[1]
        # log2 of the points wanted. Contrasts vary less than deviates, and need fewer.
        self._power = min(19 if mirrored or self._rank <= 10 else 21, most_points)

    def __call__(self, c: float) -> float:
        bonferroni = special.ndtr(-c / self._scales).sum() * (1 + self._mirrored)
        if bonferroni == 0:
            return 0.0
        # The estimators are about equally precise where the Bonferroni bound is exp(-50 / rank).
        # Mirrored forms come as contrasts, each with many close rivals, which favours directions.
        fade = -math.log(bonferroni) - 50 / self._rank - 2 * self._mirrored
        if fade <= 0:
            return self._by_direction(c)
        if fade >= 1:
            return self._by_leader(c)
        return (1 - fade) * self._by_direction(c) + fade * self._by_leader(c)

    def _by_direction(self, c: float) -> float:
        """Along a direction the maximum is its reach times a chi variable."""
        reach, share = self._reaches
        same_sign = reach > 0 if c >= 0 else reach < 0
        squares = (c / reach[same_sign]) ** 2
        beyond = float((special.chdtrc(self._rank, squares) * share[same_sign]).sum())
        return beyond if c >= 0 else 1 - beyond

    def _by_leader(self, c: float) -> float:
        """Sum over the forms the chance of being both the largest and above c."""
        from_start, from_end = self._leads
        single = special.ndtr(-c / self._scales)[:, None]
        chances = np.minimum(single, from_start)
        if from_end is not None:
            chances -= np.minimum(single, from_end)
        return float(chances.sum()) / chances.shape[1] * (1 + self._mirrored)

    @cached_property
    def _reaches(self) -> tuple[Floats, Floats]:
        """The largest form along each direction and its opposite, as a histogram."""
        forms = self._forms.astype(np.float32)
        power = min(_DIRECTIONS.get(self._rank, self._power), self._power)
        wanted = min(2**power, _WORK / _cost(*forms.shape))
        directions = _directions(self._rank, _power_of_two(min(wanted, _STORED / self._rank)))
        found = [_extremes(forms, directions)]
        generator = np.random.default_rng(0)
        for _ in range(1, int(wanted / directions.shape[1])):
            found.append(_extremes(_turned(forms.T, generator).T, directions))
        both = np.concatenate(found, axis=1)
        reach = both.max(axis=0) if self._mirrored else both.ravel()
        least, most = reach.min(), reach.max()
        bins = ((reach - least) * (_BINS / max(most - least, 1e-6))).astype(np.intp)
        counts, sums = np.bincount(bins), np.bincount(bins, reach)
        return sums[counts > 0] / counts[counts > 0], counts[counts > 0] / len(reach)

    @cached_property
    def _leads(self) -> tuple[Floats, Floats | None]:
        """The normal tail at both ends of the positive range over which a form is the largest.

        A row for each form, and a column for each draw of the coordinates orthogonal to it.
        """
        forms, rank = self._forms, self._rank
        rivals = np.concatenate([forms, -forms]) if self._mirrored else forms
        # At low rank this serves only the far tail, where few points give a small relative error.
        power = 13 if rank <= 5 else self._power
        wanted = min(2**power, _WORK / _cost(*rivals.shape))
        pool = _normals(rank, _power_of_two(min(wanted, _STORED / rank)))
        size = min(_power_of_two(max(wanted / len(forms), 16)), pool.shape[1])
        starts, ends = np.full((2, len(forms), 2 * size), np.inf)
        generator = np.random.default_rng(0)
        for k, unit in enumerate(forms / self._scales[:, None]):
            # Each form gets points of its own, so that errors do not add up.
            first = k * size % pool.shape[1]
            points = _turned(pool[:, first : first + size], generator)
            axis = unit.astype(np.float32)
            points -= axis[:, None] * np.einsum("i,ij->j", axis, points)
            # With z its standardised value, the form beats a rival when gain * z > gap @ point.
            gaps = rivals - forms[k]
            gains = -np.einsum("ij,j->i", gaps, unit)
            if not gaps[:k][gains[:k] == 0].any(axis=1).all():
                continue  # An earlier form is the same, and takes the lead.
            limits = (gaps / np.maximum(abs(gains), 1e-20)[:, None]).astype(np.float32)
            stronger = gains < 0
            starts[k] = _extremes(limits[~stronger], points).ravel()
            if stronger.any():
                ends[k] = -_extremes(limits[stronger], points).ravel()
        if np.isposinf(ends).all():
            return special.ndtr(-starts), None
        return special.ndtr(-starts), special.ndtr(-np.maximum(starts, ends))


def _extremes(forms: Singles, points: Singles) -> Singles:
    """Two rows: the largest form at each point, and at its opposite."""
    extremes = np.empty((2, points.shape[1]), dtype=np.float32)
    step = _power_of_two(max(_BLOCK / len(forms), 512))
    for start in range(0, points.shape[1], step):
        block = slice(start, start + step)
        values = product(forms, points[:, block])
        values.max(axis=0, out=extremes[0, block])
        values.min(axis=0, out=extremes[1, block])
    extremes[1] *= -1
    return extremes


def _turned(columns: Singles, generator: np.random.Generator) -> Singles:
    """The same vectors with their coordinates shuffled and some reversed."""
    signs = np.where(generator.random((len(columns), 1)) < 0.5, np.float32(-1), np.float32(1))
    return columns[generator.permutation(len(columns))] * signs


def product(left: NDArray, right: NDArray) -> NDArray:
    """A matrix product in short sums: BLAS splits long ones by its number of threads."""
    total = left[:, :128] @ right[:128]
    for start in range(128, len(right), 128):
        total += left[:, start : start + 128] @ right[start : start + 128]
    return total


def _cost(n_forms: int, rank: int) -> int:
    """The work for one point, in multiplications; comparing a value costs about 20."""
    return n_forms * (rank + 20)


def _power_of_two(size: float) -> int:
    return 1 << int(math.log2(size))


def _uniforms(dimension: int, size: int) -> Floats:
    """Sobol points with a fixed digital shift, a row for each coordinate."""
    from scipy.stats import qmc

    digits = (qmc.Sobol(dimension, scramble=False).random(size).T * 2**30).astype(np.int32, "C")
    digits ^= np.random.default_rng(0).integers(2**30, size=(dimension, 1), dtype=np.int32)
    return (digits + 0.5) / 2**30


@lru_cache(maxsize=8)
def _normals(rank: int, size: int) -> Singles:
    return special.ndtri(_uniforms(rank, size)).astype(np.float32)


@lru_cache(maxsize=8)
def _directions(rank: int, size: int) -> Singles:
    """Evenly spread points on half of the unit sphere, built one plane at a time."""
    uniforms = _uniforms(rank - 1, size)
    directions = np.empty((rank, size), dtype=np.float32)
    radius = np.ones(size)
    for i in range(0, rank - 1, 2):
        left = rank - i - 2
        angle = uniforms[i] * (2 * np.pi if left else np.pi)
        passed_on = uniforms[i + 1] ** (2 / left) if left else 0.0
        directions[i : i + 2] = radius * np.sqrt(1 - passed_on) * [np.cos(angle), np.sin(angle)]
        radius = radius * np.sqrt(passed_on)
    if rank % 2:
        directions[-1] = radius
    return directions
