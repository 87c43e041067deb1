"""The risk difference under the null that every cell has the same one, δ₀.

The null fixes only the sum of a cell's individual effects, so the mean and the variance are
bounded over all unseen potential outcomes with that sum (Lee, Small and Dominici, section 3.6).
"""

from abc import abstractmethod

import numpy as np

from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints
from effmod.inference.effects._bounds import Moments
from effmod.inference.effects._statistic import Axis, CellStatistic, Plateau

_SIGNS = np.array([1.0, -1.0])[:, None, None]


class RiskDifference(CellStatistic):
    """Each set contributes its size times its treated-minus-control difference in rates."""

    stepped = True
    unbounded = 1.0

    def __init__(self, sets: MatchedSets, cells: Ints, n_cells: int) -> None:
        self._sets = sets
        sizes = sets.sizes
        self._largest = int(sizes.max())
        self._people = np.bincount(cells, sizes, n_cells).astype(float)
        self._observed = np.bincount(cells, sizes * sets.differences(), n_cells).astype(float)
        self.axis = Axis(self.known_estimate(), sets.n_sets**-0.5, -1.0, 1.0, 1e-12)

    @abstractmethod
    def bounds(self, totals: Floats, gamma: float) -> tuple[Floats, Floats]:
        """Worst-case means and variances given (m, cells) whole-number sums of effects.

        Both results broadcast to (2 sides, m, cells).
        """

    def moments(self, tau: float, gamma: float) -> Moments:
        slack = self.axis.tolerance * self._people
        total = tau * self._people
        return self._less_significant(np.floor(total + slack), np.ceil(total - slack), gamma)

    def plateau(self, tau: float, gamma: float) -> Plateau:
        floor = np.floor((tau + self.axis.tolerance) * self._people)
        left, right = (floor / self._people).max(), ((floor + 1) / self._people).min()
        return Plateau(self._less_significant(floor, floor + 1, gamma), left, right)

    def _less_significant(self, floor: Floats, ceiling: Floats, gamma: float) -> Moments:
        """A cell's effects sum to a whole number, so try the one on each side of Nδ₀."""
        totals = np.array([floor, ceiling])
        three = np.empty((3, 2, *totals.shape))
        three[0] = _SIGNS * (self._observed - totals)
        three[1], three[2] = self.bounds(totals, gamma)
        deviates = (three[0] - three[1]) / np.sqrt(np.maximum(three[2], 1e-300))
        take_floor = deviates[:, 0] < deviates[:, 1]
        return Moments(*np.where(take_floor, three[:, :, 0], three[:, :, 1]))

    def is_monotone(self, value: float, moments: Moments, gamma: float) -> bool:
        # A step moves a numerator by at least 1/Γ and a variance by less than the square of
        # the set size, so the variance can only turn a deviate back in a cell with little of it.
        return bool(moments.variance.min() > ((abs(value) + 1) * gamma * self._largest**2 / 2) ** 2)

    def known_slopes(self) -> Floats:
        return self._people

    def known_estimate(self) -> float:
        return float(self._observed.sum() / self._people.sum())

    def set_scores(self, tau: float) -> Floats:
        return self._sets.differences() - tau


class PairedRiskDifference(RiskDifference):
    """The closed form for pairs.

    Each pair contributes u, its difference less the one that swapping the assignment would
    give. One allocation of the unseen outcomes maximises both Σ|u| and Σu².
    """

    def __init__(self, sets: MatchedSets, cells: Ints, n_cells: int) -> None:
        super().__init__(sets, cells, n_cells)
        kinds = 3 * cells.astype(np.intp) + np.rint(sets.differences()).astype(np.intp) + 1
        counts = np.bincount(kinds, minlength=3 * n_cells).reshape(n_cells, 3).astype(float)
        self._control_only, self._concordant, self._treated_only = counts.T

    def bounds(self, totals: Floats, gamma: float) -> tuple[Floats, Floats]:
        concordant, discordant = self._concordant, self._treated_only + self._control_only
        beyond = np.abs(totals) - concordant
        # Past `room` the total is impossible, and the nearest possible one stands in.
        room = 2 * np.where(totals > 0, self._treated_only, self._control_only)
        lost = np.where(beyond > 0, np.minimum(beyond, room), -beyond % 2)
        absolute = 2 * discordant + concordant - lost
        squares = 4 * discordant + concordant - np.where(beyond > 0, 2 * lost + lost % 2, lost)
        return (gamma - 1) / (gamma + 1) * absolute, 4 * gamma / (gamma + 1) ** 2 * squares
