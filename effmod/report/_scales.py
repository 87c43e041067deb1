"""What each effect measure is called, and how its figures are written."""

from functools import cached_property
from typing import Any

from effmod.inference.claims._table import shows_rates
from effmod.inference.effects._restricted_mean import RestrictedMean
from effmod.report import _format as fmt
from effmod.report._part import Part

_NAMES = {
    "shift": "typical shift",
    "difference": "average effect",
    "ratio": "ratio of means",
    "odds_ratio": "odds ratio",
    "hazard_ratio": "hazard ratio",
    "restricted_mean": "gain in mean survival time",
}
_ABOUT = {
    "wilcoxon": "Hodges-Lehmann estimates, treated minus control: typical shifts, not means",
    "m": "M-estimates, treated minus control: typical shifts, not means",
    "mean": "mean differences, treated minus control",
    "binary": "risk differences, treated minus control",
    "difference": "averages over the treated, treated minus control",
    "ratio": "ratios of means among the treated, treated over control; 1 is no effect",
    "odds_ratio": "Mantel-Haenszel odds ratios within sets, treated over control; 1 is no effect",
    "hazard_ratio": "hazard ratios within sets, treated over control; 1 is no effect",
    "restricted_mean": "differences in restricted mean survival time, treated minus control",
}


class Scale:
    """The scale of one part's effects."""

    def __init__(self, part: Part) -> None:
        self._part, self._measure = part, part.test.measure
        self.is_ratio = self._measure.is_ratio
        #: The value that stands for no effect.
        self.none = float(self.is_ratio)
        self.percent = fmt.percent(1 - part.test.settings.alpha)

    @property
    def name(self) -> str:
        """As in "the typical shift"."""
        measure = self._measure
        if measure.kind == "binary":
            return "risk difference"
        if measure.effect in ("difference", "ratio") and shows_rates(self._part.test.analysis):
            return f"risk {measure.effect}"
        if isinstance(measure, RestrictedMean):
            return f"{_NAMES[measure.effect]} up to {fmt.exact(measure.horizon)}"
        return "mean difference" if measure.kind == "mean" else _NAMES[measure.effect]

    @property
    def heading(self) -> str:
        short = self.name.startswith(("risk", "odds", "hazard"))
        return self.name.capitalize() if short else "Ratio" if self.is_ratio else "Effect"

    @property
    def about(self) -> str:
        measure = self._measure
        return _ABOUT[measure.kind if measure.effect == "shift" else measure.effect]

    @cached_property
    def _decimals(self) -> int:
        rows = self._part.rows
        decimals = fmt.decimals_for(rows["ci_low"], rows["ci_high"], rows["estimate"])
        return max(decimals, 2) if self.is_ratio else decimals

    def number(self, value: float) -> str:
        return fmt.number(value, self._decimals, self.none)

    def interval(self, low: float, high: float) -> str:
        return f"{self.number(low)} to {self.number(high)}"

    def with_interval(self, effect: Any) -> str:
        return (
            f"{self.number(effect['estimate'])} "
            f"({self.interval(effect['ci_low'], effect['ci_high'])})"
        )

    def side(self, estimate: float) -> str:
        """Which way an effect points."""
        if not abs(estimate - self.none) > 0:
            return "not 1" if self.is_ratio else "not 0"
        if self.is_ratio:
            return "above 1" if estimate > 1 else "below 1"
        return "positive" if estimate > 0 else "negative"
