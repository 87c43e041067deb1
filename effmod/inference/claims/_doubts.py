"""Where censored times break what their measure assumes."""

import numpy as np

from effmod.data._sets import MatchedSets
from effmod.inference.effects._restricted_mean import kaplan_meier
from effmod.inference.search._subgroups import Subgroups

# Shares and ratios beyond these are worth a warning, and deviates beyond this are not chance.
_TIED, _UNEQUAL, _SURE = 0.1, 1.25, 4.0


def tied_share(sets: MatchedSets) -> float:
    """Of the couples in which someone is seen to fail, the share in which both did at one time."""
    assert sets.events is not None
    starts, counts = sets.offsets[:-1], sets.sizes - 1
    lone, other = np.repeat(sets.events[starts], counts), np.delete(sets.events, starts)
    share = (lone & other & (sets.couples() == 0)).sum() / max((lone | other).sum(), 1)
    return float(share) if share > _TIED else 0.0


def unequally_censored(sets: MatchedSets, subgroups: Subgroups, horizon: float) -> str | None:
    """The arm or subgroup whose censoring before the horizon is least like the rest's, if any."""
    assert sets.events is not None
    times, censored = np.minimum(sets.values, horizon), ~sets.events & (sets.values < horizon)
    if not censored.any():
        return None
    curve = kaplan_meier(times, censored)
    expected = np.cumsum(curve.failed / curve.at_risk)[curve.place]
    cells = np.repeat(subgroups.cells, sets.sizes)
    # The log-rank test, with censoring as the event.
    seen, due = (
        np.append(subgroups.comparisons @ np.bincount(cells, x), x[sets.treated].sum())
        for x in (1.0 * censored, expected)
    )
    rest = censored.sum() - due
    deviates = np.abs(seen - due) / np.sqrt(np.maximum(due * rest / censored.sum(), 1.0))
    ratios = (seen + 1) / (due + 1) * (rest + 1) / (censored.sum() - seen + 1)
    deviates[np.abs(np.log(ratios)) < np.log(_UNEQUAL)] = 0.0
    names = [*(f'"{name}"' for name in subgroups.names), "the treated"]
    return names[int(deviates.argmax())] if deviates.max() > _SURE else None
