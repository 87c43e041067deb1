"""The choice of scores, and the statistic that each choice stands for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from effmod.data._errors import InputError
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Ints
from effmod.inference.effects._events import as_events, looks_binary
from effmod.inference.effects._m_statistic import MStatistic, Psi
from effmod.inference.effects._risk_pairs import PairedRiskDifference
from effmod.inference.effects._risk_sets import SetRiskDifference
from effmod.inference.effects._statistic import Axis, CellStatistic
from effmod.inference.effects._wilcoxon import WilcoxonStatistic

MEAN = Psi(0.0, np.inf, 0.5, "global")
_NAMED: dict[str, Psi | None] = {
    "wilcoxon": None,
    "binary": None,
    "huber": Psi(0.0, 3.0, 0.5, "closed"),
    "group_huber": Psi(0.0, 3.0, 0.5, "group"),
    "mean": MEAN,
}


@dataclass(frozen=True)
class Scoring:
    """A checked choice of scores."""

    name: str
    psi: Psi | None

    @classmethod
    def of(cls, scores: Any, sets: MatchedSets) -> "Scoring":
        if isinstance(scores, str) and scores == "auto":
            scores = "binary" if looks_binary(sets) else "wilcoxon" if sets.all_pairs else "huber"
        if not isinstance(scores, str) or scores not in _NAMED:
            raise InputError(
                f"scores must be one of {('auto', *_NAMED)} or an MScores; got {scores!r}."
            )
        if scores == "wilcoxon" and not sets.all_pairs:
            raise InputError(
                "Wilcoxon scores need pairs, but some sets are larger. Use scores='huber'."
            )
        return cls(scores, _NAMED[scores])

    def prepare(self, sets: MatchedSets) -> MatchedSets:
        """The sets with their outcomes as the statistic reads them."""
        return as_events(sets) if self.name == "binary" else sets

    @property
    def kind(self) -> str:
        """The family of the scores: "wilcoxon", "binary", "mean" or "m"."""
        return self.name if self.psi is None else "mean" if self.psi.is_mean else "m"

    def for_no_effect(self) -> "Scoring":
        """With no effect, binary outcomes are their own scores: McNemar's, Mantel-Haenszel's."""
        return Scoring(self.name, MEAN) if self.name == "binary" else self

    @property
    def shared_scale(self) -> str | None:
        """The scale through which one cell's scores depend on other cells, if there is one."""
        if self.psi is None or self.psi.is_mean or self.psi.scale in ("interaction", "group"):
            return None
        return self.psi.scale

    def axis(self, sets: MatchedSets) -> Axis:
        # Ranks stop changing at the end of the data; M-scores only approach their limit.
        return Axis.of(sets, reach=1.0 if self.psi is None else 1e3)

    def statistic(
        self, sets: MatchedSets, cells: Ints, in_scope: Bools, axis: Axis
    ) -> CellStatistic:
        """The statistic by cell; `in_scope` marks the cells that are in a tested subgroup."""
        if self.psi is not None:
            return MStatistic(sets, cells, in_scope, axis, self.psi)
        if self.name == "wilcoxon":
            return WilcoxonStatistic(sets, cells, len(in_scope), axis)
        kind = PairedRiskDifference if sets.all_pairs else SetRiskDifference
        return kind(sets, cells, len(in_scope))

    def pooled(self, sets: MatchedSets, axis: Axis | None = None) -> CellStatistic:
        """The statistic on the sets as one cell."""
        one_cell = np.zeros(sets.n_sets, dtype=np.uint8)
        return self.statistic(sets, one_cell, np.ones(1, bool), axis or self.axis(sets))
