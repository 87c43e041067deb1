"""One family of subgroups, tested. Costly figures are computed when first asked for, once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd

from effmod._progress import progress
from effmod.data._sets import MatchedSets
from effmod.inference.claims._closed import adjusted_pvalues
from effmod.inference.claims._departures import Departures
from effmod.inference.claims._doubts import unequally_censored
from effmod.inference.claims._groups import Alone, Groups
from effmod.inference.claims._presence import Presence
from effmod.inference.claims._splits import Comparison, Splits
from effmod.inference.claims._table import effect, shows_rates, subgroup_table
from effmod.inference.effects._measure import Measure
from effmod.inference.effects._restricted_mean import RestrictedMean
from effmod.inference.search._analysis import Analysis
from effmod.inference.search._settings import Settings
from effmod.inference.search._verdict import Verdict, sensitivity_value


class Lazy:
    """A dataclass whose cached figures are no part of its state, and so of no pickle."""

    def __getstate__(self: Any) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@dataclass(frozen=True, eq=False)
class Tested(Lazy):
    analysis: Analysis
    #: The sets as they came, before the measure prepared them.
    given: MatchedSets
    comparisons: tuple[Comparison, ...]

    def decide(self, gamma: float) -> Verdict:
        """The overall test."""
        return self.analysis.test(gamma)

    @cached_property
    def _decided(self) -> Callable[[float], Verdict]:
        return lru_cache(32)(self.decide)

    @cached_property
    def verdict(self) -> Verdict:
        return self._decided(self.gamma)

    @property
    def gamma(self) -> float:
        return float(self.settings.gamma)

    @property
    def settings(self) -> Settings:
        return self.analysis.settings

    @property
    def measure(self) -> Measure:
        return self.analysis.measure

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
        return sensitivity_value(lambda gamma: self._decided(gamma).margin, self.n_sets)

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.analysis)

    @cached_property
    def departures(self) -> Departures:
        return Departures(self.groups)

    @cached_property
    def presence(self) -> Presence:
        return Presence(self.groups)

    @cached_property
    def splits(self) -> Splits:
        return Splits(self.groups, self.comparisons)

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.table_at(self.gamma)

    def table_at(self, gamma: float) -> pd.DataFrame:
        return subgroup_table(self.groups, self.departures, self.presence, gamma)

    def scan(self, gammas: list[float]) -> pd.DataFrame:
        verdicts = map(self._decided, progress(gammas, description="Scanning Γ"))
        reported = self.measure.reported
        return pd.DataFrame(
            [
                (v.statistic, v.critical_value, v.pvalue, v.reject, reported(v.point.tau))
                for v in verdicts
            ],
            index=pd.Index(gammas, name="gamma", dtype=float),
            columns=["statistic", "critical_value", "pvalue", "reject", "tau"],
        )

    def effect(self, row: int | None, gamma: float) -> dict[str, float]:
        """The estimates and the interval for a subgroup, or for all the sets."""
        return effect(
            self.groups.alone(row), gamma, self.settings.alpha, shows_rates(self.analysis)
        )

    @cached_property
    def unadjusted(self) -> dict[str, float] | None:
        """The overall effect without the baseline, if there is one."""
        if self.given.baseline is None:
            return None
        sets = self.measure.prepare(replace(self.given, baseline=None))
        return effect(Alone(self.measure, sets), self.gamma, self.settings.alpha, False)

    @cached_property
    def unequal_censoring(self) -> str | None:
        """The arm or subgroup that is censored unlike the rest, where the measure minds that."""
        if not isinstance(self.measure, RestrictedMean):
            return None
        return unequally_censored(self.given, self.analysis.subgroups, self.measure.horizon)

    def on_scale(self, measure: Measure, sets: MatchedSets) -> Self:
        """The same subgroups and settings, with another measure of these sets' outcomes."""
        old = self.analysis
        return replace(
            self, analysis=Analysis.of(measure.prepare(sets), old.subgroups, measure, old.settings)
        )

    def closed(self, gamma: float) -> pd.DataFrame:
        adjusted = adjusted_pvalues(self.groups, gamma)
        columns = {"reject": adjusted <= self.settings.alpha, "adjusted_pvalue": adjusted}
        return pd.DataFrame(columns, index=self.names)

    def set_scores(self) -> pd.DataFrame:
        analysis, subgroups = self.analysis, self.analysis.subgroups
        rows, sets = np.nonzero((subgroups.comparisons > 0)[:, subgroups.cells])
        columns = {
            "subgroup": pd.Categorical.from_codes(rows, pd.Index(subgroups.names)),
            "difference": self.measure.differences(analysis.sets)[sets],
            "score": analysis.statistic.set_scores(self.verdict.point.tau)[sets],
        }
        return pd.DataFrame(columns)
