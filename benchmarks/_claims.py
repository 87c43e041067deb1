"""Hold the claims of a fit against the truth of a design, as the report would print them."""

from functools import cache

import numpy as np

from effmod import SubmaxTest
from effmod.result._result import result_of


@cache
def typical_shift(design):
    """The M-estimate in a very large study."""
    _, y, _ = design.draw(np.random.default_rng(0), 100_000)
    return SubmaxTest(null="no_effect").fit(np.ones((len(y), 1)), y).overall_effect()["estimate"]


def _ages(rule):
    """0 for a subgroup of the young, 1 for one of the old, and None for a mixture."""
    return next((age for age in (0, 1) if f"old = {age}" in rule), None)


def check_claims(model, design):
    """Whether any split, subgroup or effect is falsely claimed, and whether intervals cover."""
    fit, (young, old) = result_of(model).reported[0], design.truths
    gap = np.log(old / young) if design.none else old - young
    passed = fit.splits.passing(fit.gamma) if fit.reject else []
    false_split, covered = False, True
    for k, (covariate, *_) in enumerate(fit.splits.comparisons):
        truth, contrast = gap * (covariate == "old"), fit.splits.contrast(k)
        false_split |= k in passed and not truth * contrast.estimate > 0
        low, high = contrast.interval(fit.gamma, fit.splits.critical_value(k))
        covered &= low <= truth <= high

    false_subgroup = False
    for row, rule in enumerate(fit.names):
        if fit.reject and fit.claims.departs(row, fit.gamma)[1]:
            above = 0 if (age := _ages(rule)) is None else gap * (2 * age - 1)
            sign = 1 - 2 * fit.claims.departure(row, fit.gamma)[1]
            false_subgroup |= (not above * sign > 0) and fit.settings.constant_effect

    false_effect, hits = False, []
    for row in fit.rows.itertuples():
        if (age := 0 if young == old else _ages(row.subgroup)) is not None and row.n_sets:
            truth = design.truths[age]
            right = (truth - design.none) * (row.estimate - design.none) > 0
            false_effect |= row.up_to >= 1 and not right
            hits.append(row.ci_low <= truth <= row.ci_high)
    return {
        "false split or subgroup": false_split or false_subgroup,
        "false effect": false_effect,
        "splits covered": covered,
        "subgroup covered": np.mean(hits) if hits and design.exact else np.nan,
        "found": any(fit.splits.comparisons[k].covariate == "old" for k in passed),
    }
