"""Estimates for, and claims about, single subgroups."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from effmod.data._sets import MatchedSets
from effmod.inference.effects._bounds import GREATER, LESS, signed_deviates
from effmod.inference.effects._events import has_binary_outcomes
from effmod.inference.search._analysis import Analysis
from effmod.inference.search._intervals import confidence_interval, estimate
from effmod.inference.search._verdict import Verdict, sensitivity_value

EFFECT_COLUMNS = ["n_sets", "estimate", "estimate_low", "estimate_high", "ci_low", "ci_high"]
RATE_COLUMNS = ["treated_rate", "control_rate", "odds_ratio"]
_CLAIMS = ["deviate", "reject", "reject_familywise", "sensitivity_value"]


def _shows_rates(analysis: Analysis) -> bool:
    return analysis.scoring.name == "binary" and has_binary_outcomes(analysis.sets)


def effect(analysis: Analysis, sets: MatchedSets, gamma: float) -> dict[str, float]:
    """The effect in some sets, by inverting their test as one cell."""
    if sets.n_sets == 0:
        return {"n_sets": 0, "ci_low": -analysis.widest_effect, "ci_high": analysis.widest_effect}
    statistic = analysis.scoring.pooled(sets)
    low = high = point = estimate(statistic)
    if gamma > 1:
        low = min(point, estimate(statistic, gamma, GREATER))
        high = max(point, estimate(statistic, gamma, LESS))
    interval = confidence_interval(statistic, gamma, analysis.settings.alpha)
    result = dict(zip(EFFECT_COLUMNS, (sets.n_sets, point, low, high, *interval), strict=True))
    if _shows_rates(analysis):
        # Weighted by set size, so that the rates differ by the risk difference.
        treated, control = (np.average(arm, weights=sets.sizes) for arm in sets.arm_means())
        with np.errstate(divide="ignore", invalid="ignore"):
            odds_ratio = treated * (1 - control) / (control * (1 - treated))
        result |= zip(RATE_COLUMNS, (treated, control, odds_ratio), strict=True)
    return result


def subgroup_table(analysis: Analysis, gamma: float) -> pd.DataFrame:
    subgroups, settings = analysis.subgroups, analysis.settings
    interval = cache(analysis.interval)
    everything = np.arange(len(subgroups.names))
    deviates = signed_deviates(analysis.test(gamma).point.evidence, settings.sides)
    # On the whole line, some τ always fits a subgroup.
    can_claim = settings.ci_alpha > 0 or not settings.constant_effect

    def describe(row: int) -> dict[str, Any]:
        result: dict[str, Any] = effect(analysis, analysis.sets.take(subgroups.sets_in(row)), gamma)
        result["deviate"] = deviates[row]
        if can_claim:
            inside = subgroups.within(row)
            margin = cache(lambda g: analysis.test_some(g, inside, interval(g)).margin)
            alone = analysis.test_some(gamma, np.array([row]), interval(gamma), everything)
            result["reject"] = margin(gamma) >= 0
            result["reject_familywise"] = _rejects(alone, len(everything))
            result["sensitivity_value"] = sensitivity_value(margin, max(result["n_sets"], 1))
        return result

    table = pd.DataFrame(
        [describe(row) for row in range(len(everything))],
        index=pd.Index(subgroups.names, name="subgroup"),
        columns=EFFECT_COLUMNS + _CLAIMS + (RATE_COLUMNS if _shows_rates(analysis) else []),
    )
    flag = bool if can_claim else "boolean"
    types = dict.fromkeys(table, float) | {"n_sets": int, "reject": flag, "reject_familywise": flag}
    return table.astype(types)


def _rejects(verdict: Verdict, n_subgroups: int) -> bool:
    """The decision, without computing κ where the single-test or Bonferroni value settles it."""
    level = (verdict.settings.alpha - verdict.spent) / verdict.tails
    if verdict.weakest < -ndtri(level):
        return False
    return verdict.weakest > max(-ndtri(level / n_subgroups), 0.0) or verdict.reject
