"""The one interface behind which scores of every kind sit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints
from effmod.inference.effects._bounds import Moments


@dataclass(frozen=True)
class Axis:
    """The line of possible effects τ, as one data set sees it."""

    #: A rough estimate of τ and of its standard error, where searches start.
    centre: float
    stride: float
    #: Searches stay between these; further out, nothing changes any more.
    low: float
    high: float
    #: Differences this close are equal.
    tolerance: float

    @classmethod
    def of(cls, sets: MatchedSets, reach: float = 1.0) -> "Axis":
        """The axis for numeric outcomes, extending `reach` ranges beyond the data."""
        differences = np.partition(sets.differences(), sets.n_sets // 2)
        centre = float(differences[sets.n_sets // 2])
        least, most = float(differences.min()), float(differences.max())
        # Quantiles rather than extremes, so that one wild outcome blurs nothing.
        size = _upper_quantile(np.abs(sets.values), above=0.0, share=0.9)
        rounding = 32 * np.finfo(float).eps * size
        spread = _upper_quantile(np.abs(differences - centre), above=rounding, share=0.5)
        spread = spread or abs(centre) or size or 1.0
        margin = reach * (most - least + spread)
        return cls(
            centre=centre,
            stride=2 * spread / sets.n_sets**0.5,
            low=least - margin,
            high=most + margin,
            tolerance=float(rounding + 1e-10 * spread),
        )

    @property
    def nudge(self) -> float:
        """How far to move from a step to be on the plateau beside it."""
        return 3 * self.tolerance

    def tidy(self, tau: float) -> float:
        """Remove rounding error from a short decimal: 0.19999999999999998 becomes 0.2."""
        short = round(float(tau), -int(np.ceil(np.log10(self.tolerance))) - 3) + 0.0
        return short if abs(short - tau) <= self.tolerance / 8 else float(tau)


def _upper_quantile(values: Floats, above: float, share: float) -> float:
    """A quantile of the values above a floor; 0 if there are none. It reorders `values`."""
    count = np.count_nonzero(values > above)
    if not count:
        return 0.0
    position = len(values) - count + int(share * count)
    values.partition(position)
    return float(values[position])


class Plateau(NamedTuple):
    """Moments that hold for every τ strictly between `left` and `right`."""

    moments: Moments
    left: float
    right: float


class CellStatistic(ABC):
    """A test statistic summed within each cell, as a function of τ and Γ."""

    axis: Axis
    #: Whether the moments change in steps, as opposed to continuously.
    stepped: bool = False
    #: The size of an effect that no finite bound excludes.
    unbounded: float = np.inf

    @abstractmethod
    def moments(self, tau: float, gamma: float) -> Moments:
        """The moments under a constant effect of exactly `tau`."""

    @abstractmethod
    def set_scores(self, tau: float) -> Floats:
        """Each set's treated-minus-control score."""

    @abstractmethod
    def is_monotone(self, value: float, moments: Moments, gamma: float) -> bool:
        """Whether a least largest deviate of `value`, found at the crossing, is surely global."""

    def plateau(self, tau: float, gamma: float) -> Plateau:
        """The flat stretch that holds `tau`, or that starts there. It may be a single point."""
        return Plateau(self.moments(tau, gamma), tau, tau)

    def snap(self, tau: float) -> float:
        """The exact place of a step that a search has located to within the tolerance."""
        return self.axis.tidy(tau)

    def landmarks(self, low: float, high: float, count: int) -> Floats:
        """Up to `count` values of τ in a range at which the moments may jump or bend."""
        return np.empty(0)

    def sizes(self, tau: float) -> Floats:
        """What each cell's variance is in proportion to, if all have one spread.

        Only the statistics of a measure that `sees_outliers` need to say.
        """
        raise NotImplementedError

    def known_slopes(self) -> Floats | None:
        """How fast each cell's value falls with τ, where that is known exactly."""
        return None

    def known_estimate(self) -> float | None:
        """The estimate of the effect at Γ = 1, where it has a closed form."""
        return None


def cell_members(cells: Ints, n_cells: int) -> list[Ints]:
    """The positions that belong to each cell."""
    # Stable sorting of 16-bit integers is a radix sort.
    order = np.argsort(cells.astype(np.min_scalar_type(n_cells)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(cells, minlength=n_cells))[:-1])
