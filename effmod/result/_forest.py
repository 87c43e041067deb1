"""The subgroup forest table: the effect in each level or third of every covariate."""

import numpy as np
import pandas as pd

from effmod._progress import progress
from effmod.inference._estimates import SubgroupEstimate, two_sided
from effmod.result._fit import Fit


def forest_table(fit: Fit) -> pd.DataFrame:
    """For a fit with a search. Means are crude, with the weights of the matched sets."""
    root, given, z = fit.root, fit.analysis.given, two_sided(fit.settings.alpha)
    assert root is not None
    events = root.sets.values if fit.measure.rate_weights else given.events
    seen = (
        ["mean_treated", "mean_control"] if events is None else ["events_treated", "events_control"]
    )
    pvalues, arms, records = fit.covariate_pvalues["pvalue"], 1 * ~given.treated, []
    names = [*pvalues.index, *(name for name in root.columns if name not in pvalues.index)]
    for name in progress(names, "Tabulating", unit="covariate"):
        for level, bins in root.columns[name].parts(3).items():
            rows = np.flatnonzero(bins[root.columns[name].codes])
            own = rows if fit.measure.of_people else given.members_of(rows)
            if events is None:
                weights = given.weights[own]
                per = weights if given.exposure is None else weights * given.exposure[own]
                with np.errstate(invalid="ignore"):
                    outcomes = np.bincount(arms[own], weights * given.values[own], 2) / np.bincount(
                        arms[own], per, 2
                    )
            else:
                outcomes = np.bincount(arms[own], events[own], 2).astype(float)
            effect = SubgroupEstimate(root.measure, root.sets, rows, root.axis).summary(
                fit.gamma, (z, z)
            )
            ends = (effect[key] for key in ("estimate", "ci_low", "ci_high"))
            shown = outcomes if given.has_outcomes else [np.nan] * 2
            records.append(
                (
                    name,
                    level,
                    *np.bincount(arms[own], minlength=2),
                    *shown,
                    *ends,
                    pvalues.get(name, np.nan),
                )
            )
    counts = ["n_treated", "n_control"]
    columns = [
        "covariate",
        "level",
        *counts,
        *seen,
        "estimate",
        "ci_low",
        "ci_high",
        "pvalue_interaction",
    ]
    whole = counts + seen * (events is not None and given.has_outcomes)
    return pd.DataFrame(records, columns=columns).astype(
        dict.fromkeys(columns[2:], float) | dict.fromkeys(whole, int)
    )
