"""The one interface behind which every effect measure sits."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.inference.effects._statistic import Axis, CellStatistic


class Measure(ABC):
    """A scale on which effects are compared, and the statistic that tests them there.

    All of inference works with τ, which is 0 for no effect. For a ratio it is the logarithm.
    """

    #: The public names of the measure and of its scores.
    effect: ClassVar[str]
    scores: str
    is_ratio: ClassVar[bool] = False

    @property
    @abstractmethod
    def kind(self) -> str:
        """The family of the scores: "wilcoxon", "binary", "mean", "m" or "residual"."""

    @abstractmethod
    def axis(self, sets: MatchedSets) -> Axis: ...

    @abstractmethod
    def statistic(
        self, sets: MatchedSets, cells: Ints, in_scope: Bools, axis: Axis
    ) -> CellStatistic:
        """The statistic by cell; `in_scope` marks the cells that are in a tested subgroup."""

    @abstractmethod
    def for_no_effect(self) -> "Measure":
        """The measure that tests τ = 0, where no cell is compared with another."""

    @abstractmethod
    def linearised(self, sets: MatchedSets) -> "Linearised":
        """Each set's score at the sets' common effect, and how fast that falls with τ."""

    @abstractmethod
    def informative(self, sets: MatchedSets, tau: float, axis: Axis) -> Bools:
        """The sets that say anything about the effect."""

    def prepare(self, sets: MatchedSets) -> MatchedSets:
        """The sets as the other methods read them."""
        return sets

    def differences(self, sets: MatchedSets) -> Floats:
        """Each set's treated-minus-control difference, on the scale that is tested."""
        return sets.adjusted().differences()

    def baseline_target(self, outcomes: Floats, events: Bools | None) -> Floats:
        """What a baseline model predicts."""
        return outcomes

    def pooled(self, sets: MatchedSets, axis: Axis | None = None) -> CellStatistic:
        """The statistic on the sets as one cell."""
        one_cell = np.zeros(sets.n_sets, dtype=np.uint8)
        return self.statistic(sets, one_cell, np.ones(1, bool), axis or self.axis(sets))

    def reported(self, tau: Any) -> Any:
        """τ as users see it."""
        return np.exp(tau) if self.is_ratio else tau

    @property
    def arguments(self) -> dict[str, str]:
        """The arguments that choose this measure, as code."""
        return {"effect": repr(self.effect)}

    @property
    def adjustable(self) -> bool:
        return True

    @property
    def additive(self) -> bool:
        """Whether a subgroup's statistic as one cell is the sum of its cells' statistics."""
        return self.kind not in ("wilcoxon", "m")

    @property
    def sees_outliers(self) -> bool:
        """Whether a few sets can carry a subgroup's variance, so that one without them is quiet."""
        return self.kind == "mean"

    @property
    def shared_scale(self) -> str | None:
        """The scale through which one cell's scores depend on other cells, if there is one."""
        return None

    @property
    def widest(self) -> float:
        """The size of τ that no finite bound excludes."""
        return 1.0 if self.kind == "binary" else np.inf


class Linearised(NamedTuple):
    """Near `tau`, the sum of any sets' scores falls by the sum of their slopes per unit of τ."""

    tau: float
    scores: Floats
    slopes: Floats
