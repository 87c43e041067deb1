"""The table of subgroups: each one's effect, and the claims about it."""

from typing import Any

import numpy as np
import pandas as pd

from effmod._progress import progress
from effmod.inference.claims._contrast import two_sided
from effmod.inference.claims._departures import Departures
from effmod.inference.claims._groups import Alone, Groups
from effmod.inference.claims._presence import Presence
from effmod.inference.effects._bounds import GREATER, LESS, signed_deviates
from effmod.inference.effects._events import has_binary_outcomes
from effmod.inference.search._analysis import Analysis

EFFECT_COLUMNS = ["n_sets", "estimate", "estimate_low", "estimate_high", "ci_low", "ci_high"]
RATE_COLUMNS = ["treated_rate", "control_rate", "odds_ratio"]
CLAIM_COLUMNS = ["deviate", "reject", "reject_familywise", "sensitivity_value"]


def shows_rates(analysis: Analysis) -> bool:
    measure = analysis.measure
    on_events = measure.kind == "binary" or measure.effect in ("difference", "ratio", "odds_ratio")
    return on_events and has_binary_outcomes(analysis.sets)


def effect(alone: Alone, gamma: float, alpha: float, rates: bool) -> dict[str, float]:
    """The effect in some sets, by inverting their test as one cell."""
    sides, sets = (GREATER, LESS), alone.sets
    interval = sorted(alone.limit(gamma, side, two_sided(alpha), exact=True) for side in sides)
    taus = np.array([alone.point, *(alone.estimate(gamma, side) for side in sides), *interval])
    result = dict(zip(EFFECT_COLUMNS, (sets.n_sets, *alone.measure.reported(taus)), strict=True))
    if rates and sets.n_sets:
        # Weighted as the estimate is, so that the rates differ by the unadjusted risk difference.
        weights = sets.sizes if alone.measure.kind == "binary" else sets.n_treated
        treated, control = (np.average(arm, weights=weights) for arm in sets.arm_means())
        with np.errstate(divide="ignore", invalid="ignore"):
            odds_ratio = treated * (1 - control) / (control * (1 - treated))
        result |= zip(RATE_COLUMNS, (treated, control, odds_ratio), strict=True)
    return result


def subgroup_table(
    groups: Groups, departures: Departures, presence: Presence, gamma: float
) -> pd.DataFrame:
    analysis, rates = groups.analysis, shows_rates(groups.analysis)
    deviates = signed_deviates(analysis.test(gamma).point.evidence, analysis.settings.sides)

    def describe(row: int) -> dict[str, Any]:
        result: dict[str, Any] = effect(groups.alone(row), gamma, analysis.settings.alpha, rates)
        result["deviate"] = deviates[row]
        if departures.possible:
            result["reject"], result["reject_familywise"] = departures.flags(row, gamma)
            result["sensitivity_value"] = departures.sensitivity_value(row)
        return result | {"effect_sensitivity_value": presence.sensitivity_value(row)}

    table = pd.DataFrame(
        [describe(row) for row in progress(range(len(deviates)), "Estimating", unit="subgroup")],
        index=pd.Index(analysis.subgroups.names, name="subgroup"),
        columns=[
            *EFFECT_COLUMNS,
            *CLAIM_COLUMNS,
            *(RATE_COLUMNS * rates),
            "effect_sensitivity_value",
        ],
    )
    flag = bool if departures.possible else "boolean"
    types = dict.fromkeys(table, float) | {"n_sets": int, "reject": flag, "reject_familywise": flag}
    return table.astype(types)
