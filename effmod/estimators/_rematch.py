"""The check that a difference between subgroups of people survives a new match within each.

Sets that are alike overall can leave one subgroup far out of balance, and the baseline's error
there passes for modification. The new match is blind to the outcomes. It is only a second
requirement, so it cannot raise the level, and the estimates stay on the given sets.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from sklearn import config_context

from effmod.baseline._balance import imbalance_of_people
from effmod.baseline._features import feature_matrix
from effmod.data._covariates import Table
from effmod.data._errors import Note
from effmod.data._sets import matched_sets
from effmod.data._types import Bools, Floats, Ints
from effmod.discovery._tree import SubgroupTree, members_of, route
from effmod.estimators._sample import Sample
from effmod.inference._estimates import Contrast, SubgroupEstimate
from effmod.matching._matcher import OptimalMatcher

# A side is matched again if an imbalance like its worst has less than this chance.
_CHANCE = 0.05
# A p-value up to this is checked, so that one that is merely suggestive has been checked too.
SUGGESTIVE = 0.1


def rechecker(
    sample: Sample, tree: SubgroupTree, inputs: tuple[Table, list[str]]
) -> Callable[[int, int, Callable[[], Contrast]], float]:
    """A function from two nodes and their contrast to its p-value after a new match.

    `inputs` are the cohort's columns for the tree. The p-value is 0 where both sides are balanced,
    and 1 where the contrast changes its sign. If one node holds the other, its rest is compared.
    """
    cohort, sets, measure = sample.cohort, sample.sets, sample.measure
    assert cohort is not None
    assert sets.rows is not None
    rows, pool = sets.rows, np.concatenate([sets.rows, cohort.unmatched])
    outcomes = cohort.outcomes if sample.by_row is None or measure.censored else sample.by_row[0]
    members = members_of(tree, route(tree, *inputs))

    def in_node(node: int) -> Bools:
        return members[:, node - 1]

    @cache
    def features() -> list[tuple[str, Floats]]:
        return [(one.name, one.of(rows)) for one in cohort.features]

    @cache
    def side(node: int, without: int | None) -> Bools:
        return in_node(node) if without is None else in_node(node) & ~in_node(without)

    @cache
    def unbalanced(node: int, without: int | None) -> bool:
        own, chance = np.flatnonzero(side(node, without)[rows]), _CHANCE / max(len(features()), 1)
        return any(imbalance_of_people(features(), sets, [own], chance))

    @cache
    def matched(node: int, without: int | None) -> tuple[Ints, Floats]:
        own = pool[side(node, without)[pool]]
        own = own[np.lexsort([outcomes[own], cohort.treated[own], cohort.content[own]])]
        if len(np.unique(cohort.treated[own])) < 2:
            return own, np.full(len(own), np.nan)
        matcher = OptimalMatcher(n_controls="full", distance="propensity")
        X, weights = feature_matrix(cohort.features, own), cohort.design.get("sampling_weight")
        with config_context(transform_output="default"):
            given = None if weights is None else weights[own]
            return own, matcher.fit_predict(X, cohort.treated[own], sampling_weight=given)

    def recheck(first: int, second: int, contrast: Callable[[], Contrast]) -> float:
        sides = [
            (node, other if (in_node(other) <= in_node(node)).all() else None)
            for node, other in ((first, second), (second, first))
        ]
        if not any(unbalanced(*one) for one in sides):
            return 0.0
        labels = np.full(len(outcomes), np.nan)
        for k, one in enumerate(sides):
            own, found = matched(*one)
            if np.isnan(found).all():
                return 1.0
            labels[own] = 2 * found + k
        new = matched_sets(None, outcomes, 1 * cohort.treated, labels, event=cohort.events)
        by_member = {name: values[new.rows] for name, values in cohort.design.items()}
        if "cluster" in by_member:
            by_member["cluster"] = pd.factorize(by_member["cluster"])[0]
        new = replace(new, **by_member)  # type: ignore[arg-type]
        new = measure.prepare(sample.with_expected(new))
        low, high = (
            SubgroupEstimate(measure, new, np.flatnonzero(side(*one)[new.rows])) for one in sides
        )
        again = Contrast(low, high, SubgroupEstimate(measure, new).statistic.axis.centre)
        return again.pvalue(1.0) if again.estimate * contrast().estimate > 0 else 1.0

    return recheck


def failure_note(first: str, second: str, pvalue: float) -> Note:
    how = "did not keep its sign" if pvalue == 1 else f"had p = {pvalue:.2g}"
    text = (
        f'The difference between "{second}" and "{first}" passed its test, but a side was out of '
        f"balance, and after a new match within each side it {how}. It is not counted as found. "
        "To settle it, match exactly on these subgroups and search again."
    )
    return Note(text, "rematched")
