"""The overall result: one fit, or the halves of a cross-fit merged."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from effmod.data._errors import InputError, Note
from effmod.inference._analysis import fields_only
from effmod.inference._decision import MAX_GAMMA, Settings, checked_gammas
from effmod.result._fit import Fit


@dataclass(frozen=True, eq=False)
class Result:
    """What an estimator found. Costly figures are computed when first asked for, once.

    Of the 2R p-values of a cross-fit, the R-th smallest is doubled, which holds under any
    dependence.

    References
    ----------
    Rüger, "Das maximale Signifikanzniveau des Tests: Lehne H0 ab, wenn k unter n gegebenen Tests
    zur Ablehnung führen".
    """

    #: One fit, or the two halves of each split of a cross-fit.
    fits: tuple[Fit, ...]
    n_sets: int
    notes: tuple[str, ...]
    #: The estimator as code, with the defaults that it chose spelled out.
    code: str
    seed: int | None = None
    #: The values of Γ to tabulate, if they were chosen.
    gammas: list[float] | None = None
    #: Cautions about clusters or weights that the data show and the user did not declare.
    undeclared: tuple[Note, ...] = ()

    __getstate__ = fields_only

    def shown(self, gammas: Any = None, *, full: bool = False) -> "Result":
        """The same result, with a choice of what to show."""
        if gammas is None and not full:
            return self
        chosen = None if gammas is None else chosen_gammas(gammas)
        fits = tuple(replace(fit, full=True) for fit in self.fits) if full else self.fits
        return replace(self, fits=fits, gammas=chosen)

    @property
    def halves(self) -> tuple[Fit, ...]:
        return self.fits if len(self.fits) > 1 else ()

    def confirmed_features(self) -> list[str]:
        """The covariates of the confirmed splits that are shown."""
        return sorted({name for fit in self.reported for name in fit.confirmed_features if name})

    @property
    def n_repeats(self) -> int:
        return len(self.fits) // 2

    @property
    def _rank(self) -> int:
        """The position, from the most significant, of the test that decides."""
        return max(self.n_repeats - 1, 0)

    @property
    def _shares(self) -> int:
        """Each half of a cross-fit has half the level."""
        return min(len(self.fits), 2)

    @cached_property
    def deciding(self) -> Fit:
        """The fit whose test decides."""
        return sorted(self.fits, key=lambda fit: fit.test.pvalue)[self._rank]

    @cached_property
    def reported(self) -> list[Fit]:
        """What is shown: the first split, whatever it found, as the best would be a selection."""
        shown = [replace(p, half=i, supported=self.reject) for i, p in enumerate(self.fits[:2], 1)]
        return shown if self.halves else list(self.fits)

    @property
    def pvalue(self) -> float:
        return min(1.0, self._shares * self.deciding.test.pvalue)

    @property
    def reject(self) -> bool:
        return self.deciding.test.reject

    @cached_property
    def settings(self) -> Settings:
        """Those of the whole analysis, with the calibration that the deciding test used."""
        own, shares = self.deciding.settings, self._shares
        levels = shares * float(own.alpha), shares * float(own.ci_alpha)
        calibration = self.deciding.analysis.calibration
        return Settings(own.null, own.alternative, float(own.gamma), *levels, calibration)

    @property
    def constant_effect(self) -> bool:
        return self.settings.constant_effect

    @property
    def bare(self) -> bool:
        """Whether there was no subgroup to test."""
        if self.deciding.root:
            return self.deciding.test.blank
        return not any(len(fit.names) for fit in self.fits)

    @property
    def randomized(self) -> bool:
        return self.fits[0].analysis.given.randomized

    @property
    def all_pairs(self) -> bool:
        return all(fit.analysis.given.all_pairs for fit in self.fits)

    @property
    def floor(self) -> float:
        """The least p-value that the test can give."""
        return self._shares * self.deciding.test.spent

    @property
    def method(self) -> str:
        if self.halves:
            return "cross_fit"
        if self.deciding.root:
            return "tree"
        return "submax" if self.fits[0].origin is None else "discovery"

    @property
    def sensitivity_value(self) -> float:
        return float(-np.sort([-fit.sensitivity_value for fit in self.fits])[self._rank])

    @cached_property
    def scan(self) -> pd.DataFrame:
        if self.randomized:
            return self.scan_at([1.0])
        return self.scan_at(self.gammas or bracket(self.sensitivity_value, [self.settings.gamma]))

    def scan_at(self, gammas: list[float]) -> pd.DataFrame:
        """The merged p-value and decision at each Γ, with the deciding test's other figures."""
        scans = [fit.scan(gammas) for fit in self.fits]
        order = np.argsort([scan["pvalue"] for scan in scans], axis=0, kind="stable")
        merged = pd.concat(scans).iloc[order[self._rank] * len(gammas) + np.arange(len(gammas))]
        return merged.assign(pvalue=np.minimum(self._shares * merged["pvalue"], 1.0))

    @cached_property
    def features(self) -> pd.DataFrame:
        """The shares of the trees that used each covariate, and that confirmed it."""
        rows = [
            (name, 1.0, float(name in fit.confirmed_features))
            for fit in self.fits
            for name in (fit.tree.features_used if fit.tree else ())
        ]
        table = pd.DataFrame(rows, columns=["covariate", "used", "confirmed"])
        shares = table.groupby("covariate").sum().astype(float) / len(self.fits)
        return shares.sort_values(["confirmed", "used"], ascending=False)

    def at_floor(self, pvalue: float) -> bool:
        return self.floor > 0 and self.floor <= pvalue < 1.05 * self.floor


def result_of(model: Any) -> Result:
    """The result that a fitted estimator keeps."""
    if isinstance(model, Result):
        return model
    if not (hasattr(model, "__effmod_result__") and hasattr(model, "summary")):
        raise InputError(
            "Pass a fitted SubmaxTest, SubgroupDiscovery, CrossFitDiscovery or SubmaxTree (of a "
            f"Pipeline, its last step: pipeline[-1]); got a {type(model).__name__}."
        )
    return model.__effmod_result__()


def chosen_gammas(gammas: Any) -> list[float]:
    if not (values := sorted(set(checked_gammas(gammas)))):
        raise InputError("gammas is empty. Give at least one value of Γ, or leave it out.")
    return values


def bracket(value: float, also: Iterable[float] = (), steps: int = 5) -> list[float]:
    """Round values of Γ from 1 to just past a sensitivity value."""
    if not math.isfinite(value):
        return sorted(
            {*([1.0, 1.25, 1.5] if math.isnan(value) else [1.0, 2.0, 10.0, 100.0]), *also}
        )
    least = max((value - 1) / steps, 0.001)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(m * power for m in (1, 2, 5, 10) if m * power >= least)
    start = 1 if step <= 1 else 0
    grid = [round(start + i * step, 6) for i in range(1, steps + 4)]
    count = sum(gamma <= value for gamma in grid) + 1
    return sorted({1.0, *(min(gamma, MAX_GAMMA) for gamma in grid[:count]), *also})
