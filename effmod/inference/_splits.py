"""Several contrasts at once: the splits of a tree, or the levels of planned factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from effmod.data._subgroups import Comparison
from effmod.data._types import Floats, Ints
from effmod.inference._analysis import Analysis, cached_method, fields_only
from effmod.inference._decision import MAX_GAMMA
from effmod.inference._estimates import CONTRAST_COLUMNS, Contrast, two_sided


@dataclass(frozen=True, eq=False)
class SplitTest:
    """Holm's step-down over contrasts, with weights that follow the numbers of sets compared.

    Contrast k, of nₖ sets, passes at the level alpha · nₖ / Σ nⱼ, summed over those that have not
    passed yet. That controls the chance of passing any whose sides do not differ, whatever the
    others do. The intervals share out the level in the same way, in one step.

    References
    ----------
    Holm, "A simple sequentially rejective multiple test procedure".
    """

    analysis: Analysis
    comparisons: tuple[Comparison, ...]
    #: By contrast, the p-value after a new match within its sides, where one was needed.
    rechecks: Mapping[int, float] = field(default_factory=dict, kw_only=True)

    __getstate__ = fields_only

    @property
    def alpha(self) -> float:
        return float(self.analysis.settings.alpha)

    @cached_property
    def sizes(self) -> Ints:
        """The sets that each contrast compares; 0 if a side is empty."""
        rows = np.array([c[1:] for c in self.comparisons], dtype=int).reshape(-1, 2)
        sizes = self.analysis.sizes[rows]
        return sizes.sum(axis=1) * (sizes.min(axis=1, initial=1) > 0)

    @cached_method(64)
    def contrast(self, k: int) -> Contrast:
        first, second = map(self.analysis.estimate, self.comparisons[k][1:])
        return Contrast(first, second, self.analysis.axis.centre)

    def critical_value(self, k: int, passed: Sequence[int] = ()) -> float:
        """The z for one split, once the others in `passed` are out of the way."""
        return two_sided(self.alpha * self.sizes[k] / max(np.delete(self.sizes, passed).sum(), 1))

    def survives(self, k: int) -> bool:
        return self.rechecks.get(k, 0.0) <= self.alpha

    def passing(self, gamma: float) -> list[int]:
        """The contrasts that pass at this Γ."""
        passed: list[int] = []
        while more := [
            k
            for k in np.flatnonzero(self.sizes).tolist()
            if k not in passed
            and self.survives(k)
            and self.contrast(k).margin(gamma, self.critical_value(k, passed)) > 0
        ]:
            passed += more
        return sorted(passed)

    def passes(self, k: int, gamma: float) -> bool:
        """Whether one split is among those passing. A clear one needs no look at the others."""
        clear = self.sizes[k] and self.contrast(k).margin(gamma, self.critical_value(k)) > 0
        return self.survives(k) and (bool(clear) or k in self.passing(gamma))

    def pvalues(self, gamma: float, wanted: Sequence[int]) -> Floats:
        """Adjusted p-values. `wanted` must hold all the splits that pass before any of its own."""
        adjusted, so_far, left = np.ones(len(self.sizes)), 0.0, float(self.sizes.sum())
        scaled = {
            k: self.contrast(k).pvalue(gamma) / self.sizes[k] for k in wanted if self.sizes[k]
        }
        for k in sorted(scaled, key=scaled.__getitem__):
            adjusted[k] = so_far = min(max(so_far, scaled[k] * left), 1.0)
            left -= self.sizes[k] * self.survives(k)
        return adjusted

    @cached_property
    def sensitivity_values(self) -> Floats:
        """The largest Γ at which each split still passes; the sturdiest go first."""
        values, most = np.full(len(self.sizes), np.nan), np.inf
        waiting, passed = self.passing(1.0), list[int]()
        found = {k: self.contrast(k).sensitivity_value(self.critical_value(k)) for k in waiting}
        while waiting:
            best = max(waiting, key=lambda k: np.nan_to_num(found[k]))
            if passed:
                found[best] = self.contrast(best).sensitivity_value(
                    self.critical_value(best, passed)
                )
                # With part of the level freed, another split may now be the sturdier.
                for k in [k for k in waiting if k != best]:
                    contrast, z = self.contrast(k), self.critical_value(k, passed)
                    if contrast.margin(np.fmin(np.fmax(found[best], 1.0), MAX_GAMMA), z) > 0:
                        best, found[k] = k, contrast.sensitivity_value(z)
            waiting.remove(best)
            passed.append(best)
            values[best] = most = min(most, found[best])
        return values

    def estimates(self, gamma: float, wanted: list[int]) -> pd.DataFrame:
        """Some splits' sides, estimates and intervals."""
        analysis, rows = self.analysis, []
        for k in wanted:
            (covariate, *sides), contrast = self.comparisons[k], self.contrast(k)
            taus = np.array([contrast.estimate, *contrast.interval(gamma, self.critical_value(k))])
            names = (analysis.subgroups.names[row] for row in sides)
            rows.append((covariate, *names, *analysis.measure.reported(taus)))
        columns = ["covariate", "first", "second", *CONTRAST_COLUMNS[:3]]
        table = pd.DataFrame(rows, pd.Index(wanted, dtype=int, name="split"), columns)
        return table.astype(dict.fromkeys(columns[3:], float))

    def table(self, gamma: float, reject: bool, wanted: list[int] | None = None) -> pd.DataFrame:
        """`reject` is the overall test's decision, without which nothing is confirmed."""
        everything = list(range(len(self.sizes)))
        wanted = everything if wanted is None else wanted
        passed = self.passing(gamma) if wanted else []
        passes = np.isin(wanted, passed)
        pvalues = self.pvalues(gamma, passed if passes.all() else everything)[wanted]
        pvalues = np.maximum(pvalues, [self.rechecks.get(k, 0.0) for k in wanted])
        # The root search for a p-value must not leave it on the wrong side of the decision.
        pvalues = np.where(
            passes, pvalues.clip(max=self.alpha), pvalues.clip(min=np.nextafter(self.alpha, 1))
        )
        values = self.sensitivity_values[wanted] if reject and wanted else np.nan
        return self.estimates(gamma, wanted).assign(
            pvalue=pvalues, sensitivity_value=values, confirmed=passes & reject
        )
