"""The choice of scores, and the statistic that each choice stands for."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from effmod.data._errors import InputError
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Ints
from effmod.inference._binary import PairedRiskDifference
from effmod.inference._binary_sets import SetRiskDifference
from effmod.inference._events import looks_binary
from effmod.inference._m_statistic import MStatistic, Psi
from effmod.inference._statistic import Axis, CellStatistic
from effmod.inference._wilcoxon import WilcoxonStatistic

_SCALES = ("closed", "global", "interaction", "group")
MEAN = Psi(0.0, np.inf, 0.5, "global")
_NAMED: dict[str, Psi | None] = {
    "wilcoxon": None,
    "binary": None,
    "huber": Psi(0.0, 3.0, 0.5, "closed"),
    "group_huber": Psi(0.0, 3.0, 0.5, "group"),
    "mean": MEAN,
}


class MScores(BaseEstimator):
    """Huber-Maritz M-scores, to pass as ``SubmaxTest(scores=...)``.

    Differences within a set are divided by a scale and passed through an odd function ψ, which
    is 0 up to `inner`, rises in a straight line, and is 1 from `trim` on.

    Parameters
    ----------
    inner : float, default=0.0
        Scaled differences up to this size score 0.
    trim : float, default=3.0
        Scaled differences beyond this size count no more than it does. With ``inner=0``,
        ``trim=numpy.inf`` gives the mean.
    quantile : float, default=0.5
        The scale is this quantile of the absolute differences within sets (R's ``lambda``).
    scale : {"closed", "global", "interaction", "group"}, default="closed"
        Which sets share a scale: those in any tested subgroup; all; or each cell on its own.
        "group" then multiplies a cell's scores by its scale, as in Fan and Small's group
        M-statistic, so that a large effect in one cell is not trimmed away as outliers.

    Examples
    --------
    >>> MScores(inner=0.5, scale="group")
    MScores(inner=0.5, scale='group')
    """

    def __init__(
        self,
        *,
        inner: float = 0.0,
        trim: float = 3.0,
        quantile: float = 0.5,
        scale: str = "closed",
    ) -> None:
        self.inner = inner
        self.trim = trim
        self.quantile = quantile
        self.scale = scale


def checked_psi(scores: MScores) -> Psi:
    inner, trim, quantile = scores.inner, scores.trim, scores.quantile
    if not all(isinstance(number, Real) for number in (inner, trim, quantile)):
        raise InputError(f"inner, trim and quantile must be numbers; got {scores!r}.")
    if not (0 <= inner <= trim and inner < np.inf):
        raise InputError(f"M-scores need 0 ≤ inner ≤ trim; got inner={inner}, trim={trim}.")
    if not 0 < quantile < 1:
        raise InputError(f"The quantile (lambda) must lie between 0 and 1; got {quantile}.")
    if scores.scale not in _SCALES:
        raise InputError(f"scale must be one of {_SCALES}; got {scores.scale!r}.")
    psi = Psi(float(inner), float(trim), float(quantile), scores.scale)
    return MEAN if psi.is_mean else psi


def resolve_scores(scores: Any, sets: MatchedSets) -> Any:
    """Replace "auto" by the scores that suit the data."""
    if not (isinstance(scores, str) and scores == "auto"):
        return scores
    if looks_binary(sets):
        return "binary"
    return "wilcoxon" if sets.all_pairs else "huber"


@dataclass(frozen=True)
class Scoring:
    """A checked choice of scores."""

    name: str
    psi: Psi | None

    @classmethod
    def of(cls, scores: Any, sets: MatchedSets) -> "Scoring":
        scores = resolve_scores(scores, sets)
        if isinstance(scores, MScores):
            return cls(repr(scores), checked_psi(scores))
        if not isinstance(scores, str) or scores not in _NAMED:
            raise InputError(
                f"scores must be one of {('auto', *_NAMED)} or an MScores; got {scores!r}."
            )
        if scores == "wilcoxon" and not sets.all_pairs:
            raise InputError(
                "Wilcoxon scores need pairs, but some sets are larger. Use scores='huber'."
            )
        return cls(scores, _NAMED[scores])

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
