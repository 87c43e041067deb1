"""The subgroup forest table: the effect in each level or third of every covariate."""

import numpy as np
import pandas as pd

from effmod._threads import in_threads
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats, Ints
from effmod.discovery._modifiers import estimate_in
from effmod.inference._estimates import two_sided
from effmod.result._fit import Fit

_ENDS = ["estimate", "ci_low", "ci_high"]


def forest_table(fit: Fit) -> pd.DataFrame:
    """For a fit with a search. Means are crude, with the weights of the matched sets.

    A row that is a `reported` subgroup of the tree keeps its interval, which allows for the search.
    `label` is the level without the covariate's name.
    """
    root, given, z = fit.root, fit.analysis.given, two_sided(fit.settings.alpha)
    assert root is not None
    events = root.sets.values if fit.measure.rate_weights else given.events
    nodes = {fit.analysis.subgroups.members_in(k - 1, given).tobytes(): k for k in fit.shown[1:]}
    pvalues = fit.covariate_pvalues["pvalue"]
    names = [*pvalues.index, *(name for name in root.columns if name not in pvalues.index)]
    parts = [(name, *part) for name in names for part in root.columns[name].labelled_parts(3)]
    reported = {node: fit.described(node) for node in nodes.values()}

    def record(part: tuple[str, str, str, Bools]) -> tuple[object, ...]:
        name, level, label, bins = part
        rows = np.flatnonzero(bins[root.columns[name].codes])
        own = rows if fit.measure.of_people else given.members_of(rows)
        if node := nodes.get(own.tobytes()):
            effect = reported[node]
        else:
            effect = estimate_in(root, name, bins).summary(fit.gamma, (z, z))
        seen = *_by_arm(given, own, None), *_outcomes(given, own, events)
        ends = (effect[key] for key in _ENDS)
        return name, level, *seen, *ends, pvalues.get(name), label, bool(node)

    records = in_threads(record, parts, len(given.values), "Tabulating", "row")
    counts = ["n_treated", "n_control"]
    outcomes = [f"{'mean' if events is None else 'events'}_{arm}" for arm in ("treated", "control")]
    numbers = [*counts, *outcomes, *_ENDS, "pvalue_interaction"]
    whole = counts + outcomes * (events is not None and given.has_outcomes)
    table = pd.DataFrame(records, columns=["covariate", "level", *numbers, "label", "reported"])
    return table.astype(dict.fromkeys(numbers, float) | dict.fromkeys(whole, int))


def outcomes_in(fit: Fit, node: int) -> dict[str, float]:
    """A node's crude means, where the outcome is not an event."""
    given = fit.analysis.given
    if fit.measure.rate_weights or given.events is not None:
        return {}
    everyone = np.arange(len(given.values))
    own = fit.analysis.subgroups.members_in(node - 1, given) if node else everyone
    return dict(zip(("mean_treated", "mean_control"), _outcomes(given, own, None), strict=True))


def _by_arm(sets: MatchedSets, members: Ints, terms: Floats | Bools | None) -> Floats:
    own = None if terms is None else terms[members]
    return np.bincount(1 * ~sets.treated[members], own, 2).astype(float)


def _outcomes(sets: MatchedSets, members: Ints, events: Floats | Bools | None) -> Floats:
    """Each arm's events or else its weighted mean, which with an exposure is a rate."""
    if not sets.has_outcomes:
        return np.full(2, np.nan)
    if events is not None:
        return _by_arm(sets, members, events)
    per = sets.weights if sets.exposure is None else sets.weights * sets.exposure
    with np.errstate(invalid="ignore"):
        return _by_arm(sets, members, sets.weights * sets.values) / _by_arm(sets, members, per)
