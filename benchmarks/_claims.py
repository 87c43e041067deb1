"""Hold the claims of a fit against the truth of a design, as the report would print them."""

import numpy as np

from effmod.report._result import result_of


def _ages(rule):
    """0 for a subgroup of the young, 1 for one of the old, and None for a mixture."""
    return next((age for age in (0, 1) if f"old = {age}" in rule), None)


def check_claims(model, design):
    """Whether any split, subgroup or effect is falsely claimed, and whether intervals cover."""
    part = result_of(model).parts[0]
    test, (young, old) = part.test, design.truths
    gap = np.log(old / young) if design.none else old - young
    passed = test.splits.passing(test.gamma) if part.reject else []
    false_split, covered = False, True
    for k, (covariate, *_) in enumerate(test.comparisons):
        truth, contrast = gap * (covariate == "old"), test.splits.contrast(k)
        false_split |= k in passed and not truth * contrast.estimate > 0
        low, high = contrast.interval(test.gamma, test.splits.critical_value(k))
        covered &= low <= truth <= high

    false_subgroup = False
    for row, rule in enumerate(test.names):
        if part.reject and test.departures.flags(row, test.gamma)[1]:
            above = 0 if (age := _ages(rule)) is None else gap * (2 * age - 1)
            sign = 1 - 2 * test.departures.evidence(row, test.gamma)[1]
            false_subgroup |= (not above * sign > 0) and part.constant_effect

    false_effect, hits = False, []
    for row in part.rows.itertuples():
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
        "found": any(test.comparisons[k].covariate == "old" for k in passed),
    }
