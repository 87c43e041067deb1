"""The typical shift: the papers' test, with its choice of scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from effmod.data._errors import InputError
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Ints
from effmod.inference.effects._events import as_events, looks_binary
from effmod.inference.effects._huber import huber_scores
from effmod.inference.effects._m_statistic import MStatistic, Psi
from effmod.inference.effects._measure import Linearised, Measure
from effmod.inference.effects._risk_pairs import PairedRiskDifference
from effmod.inference.effects._risk_sets import SetRiskDifference
from effmod.inference.effects._statistic import Axis, CellStatistic
from effmod.inference.effects._ties import varying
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
class Shift(Measure):
    """Treatment adds the same τ to everyone's outcome."""

    effect = "shift"
    scores: str
    psi: Psi | None
    #: Whether a variance is raised to the one seen between sets. Named scores agree with R instead.
    empirical: bool = False

    @classmethod
    def of(cls, scores: Any, sets: MatchedSets) -> "Shift":
        if isinstance(scores, str) and scores == "auto":
            if looks_binary(sets):
                return cls("binary", None)
            return cls("wilcoxon", None) if sets.all_pairs else HUBER
        if not isinstance(scores, str) or scores not in _NAMED:
            raise InputError(
                f"scores must be one of {('auto', *_NAMED)} or an MScores; got {scores!r}."
            )
        if scores == "wilcoxon" and not sets.all_pairs:
            raise InputError(
                "Wilcoxon scores need pairs, but some sets are larger. Use scores='huber'."
            )
        return cls(scores, _NAMED[scores])

    @property
    def kind(self) -> str:
        return self.scores if self.psi is None else "mean" if self.psi.is_mean else "m"

    @property
    def arguments(self) -> dict[str, str]:
        if self.empirical:
            return super().arguments
        return {"scores": self.scores if self.scores.startswith("MScores") else repr(self.scores)}

    @property
    def adjustable(self) -> bool:
        return self.scores != "binary"

    @property
    def shared_scale(self) -> str | None:
        if self.psi is None or self.psi.is_mean or self.psi.scale in ("interaction", "group"):
            return None
        return self.psi.scale

    def prepare(self, sets: MatchedSets) -> MatchedSets:
        return as_events(sets) if self.scores == "binary" else sets.adjusted()

    def for_no_effect(self) -> "Shift":
        """With no effect, binary outcomes are their own scores: McNemar's, Mantel-Haenszel's."""
        return Shift("mean", MEAN) if self.scores == "binary" else self

    def axis(self, sets: MatchedSets) -> Axis:
        # Ranks stop changing at the end of the data; M-scores only approach their limit.
        return Axis.of(sets, reach=1.0 if self.psi is None else 1e3)

    def statistic(
        self, sets: MatchedSets, cells: Ints, in_scope: Bools, axis: Axis
    ) -> CellStatistic:
        if self.psi is not None:
            return MStatistic(sets, cells, in_scope, axis, self.psi, self.empirical)
        if self.scores == "wilcoxon":
            return WilcoxonStatistic(sets, cells, len(in_scope), axis)
        kind = PairedRiskDifference if sets.all_pairs else SetRiskDifference
        return kind(sets, cells, len(in_scope))

    def linearised(self, sets: MatchedSets) -> Linearised:
        return huber_scores(sets)

    def informative(self, sets: MatchedSets, tau: float, axis: Axis) -> Bools:
        """The sets whose members still differ once τ is taken from the treated."""
        return varying(sets, 0.0 if self.scores == "binary" else tau, axis.tolerance)


#: What "auto" means for sets larger than pairs.
HUBER = Shift("huber", _NAMED["huber"], empirical=True)
