"""One family of subgroups, tested. Costly figures are computed when first asked for, once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from effmod._progress import progress
from effmod.data._types import Ints
from effmod.inference.claims._closed import adjusted_pvalues
from effmod.inference.claims._table import effect, subgroup_table
from effmod.inference.effects._scores import Scoring
from effmod.inference.search._analysis import Analysis
from effmod.inference.search._intervals import estimate
from effmod.inference.search._settings import Settings
from effmod.inference.search._subgroups import Subgroups
from effmod.inference.search._verdict import Verdict, sensitivity_value


class Lazy:
    """A dataclass whose cached figures are no part of its state, and so of no pickle."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@dataclass(frozen=True, eq=False)
class Tested(Lazy):
    analysis: Analysis

    @cached_property
    def verdict(self) -> Verdict:
        return self.analysis.test(float(self.settings.gamma))

    @property
    def settings(self) -> Settings:
        return self.analysis.settings

    @property
    def scoring(self) -> Scoring:
        return self.analysis.scoring

    @property
    def n_sets(self) -> int:
        return self.analysis.sets.n_sets

    @property
    def names(self) -> pd.Index:
        return pd.Index(self.analysis.subgroups.names, name="subgroup")

    @property
    def calibration(self) -> str:
        """The one used, which is not the one asked for where that had to give way."""
        return "bound" if self.analysis.slopes is None else "profile"

    @cached_property
    def sensitivity_value(self) -> float:
        return sensitivity_value(lambda gamma: self.analysis.test(gamma).margin, self.n_sets)

    @cached_property
    def table(self) -> pd.DataFrame:
        return subgroup_table(self.analysis, float(self.settings.gamma))

    def scan(self, gammas: list[float]) -> pd.DataFrame:
        verdicts = map(self.analysis.test, progress(gammas, description="Scanning Γ"))
        return pd.DataFrame(
            [(v.statistic, v.critical_value, v.pvalue, v.reject, v.point.tau) for v in verdicts],
            index=pd.Index(gammas, name="gamma", dtype=float),
            columns=["statistic", "critical_value", "pvalue", "reject", "tau"],
        )

    def overall(self, gamma: float) -> pd.Series:
        return pd.Series(
            effect(self.analysis, self.analysis.sets, gamma), name="overall", dtype=float
        )

    def closed(self, gamma: float) -> pd.DataFrame:
        adjusted = adjusted_pvalues(self.analysis, gamma)
        columns = {"reject": adjusted <= self.settings.alpha, "adjusted_pvalue": adjusted}
        return pd.DataFrame(columns, index=self.names)

    def set_scores(self) -> pd.DataFrame:
        analysis, subgroups = self.analysis, self.analysis.subgroups
        rows, sets = np.nonzero((subgroups.comparisons > 0)[:, subgroups.cells])
        columns = {
            "subgroup": pd.Categorical.from_codes(rows, pd.Index(subgroups.names)),
            "difference": analysis.sets.differences()[sets],
            "score": analysis.statistic.set_scores(self.verdict.point.tau)[sets],
        }
        return pd.DataFrame(columns)

    def estimate(self, row: int | None) -> float:
        """The effect in a subgroup, or in all the sets, with no hidden bias."""
        sets = self.analysis.sets
        sets = sets if row is None else sets.take(self.analysis.subgroups.sets_in(row))
        return estimate(self.scoring.pooled(sets))

    def differ(self, rows: Ints) -> bool:
        """Whether the effects in some subgroups differ from one another, on their sets alone."""
        analysis = self.analysis
        members = (analysis.subgroups.comparisons[rows] > 0)[:, analysis.subgroups.cells].T
        inside = np.flatnonzero(members.any(axis=1))
        if not members.any(axis=0).all():
            return False
        subgroups = Subgroups.of(members[inside], [str(row) for row in rows])
        settings = replace(
            self.settings, null="constant_effect", alternative="two-sided", ci_alpha=0.0
        )
        within = Analysis.of(analysis.sets.take(inside), subgroups, self.scoring, settings)
        return within.test(float(settings.gamma)).reject
