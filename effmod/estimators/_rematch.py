"""The check that a difference between subgroups of people survives a new match within each.

Sets that are alike overall can leave one subgroup far out of balance, and the baseline's error
there passes for modification. The new match is blind to the outcomes. It is only a second
requirement, so it cannot raise the level, and the estimates stay on the given sets.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import ndtr
from sklearn import config_context

from effmod.baseline._balance import imbalance_of_people
from effmod.baseline._features import feature_matrix
from effmod.data._covariates import Table, column_names, read_column
from effmod.data._errors import Note
from effmod.data._sets import MatchedSets
from effmod.data._types import Bools, Floats
from effmod.discovery._bins import Binned
from effmod.discovery._search import Candidate, Candidates
from effmod.discovery._tree import SubgroupTree, members_of, route
from effmod.estimators._sample import Sample
from effmod.inference._estimates import Contrast, SubgroupEstimate
from effmod.matching._blocks import blocks_for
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
    members, measure = members_of(tree, route(tree, *inputs)), sample.measure
    unbalanced, within = _matcher(sample)

    def recheck(first: int, second: int, contrast: Callable[[], Contrast]) -> float:
        one, other = members[:, first - 1], members[:, second - 1]
        sides = [a & ~b if (b <= a).all() else a for a, b in ((one, other), (other, one))]
        if not unbalanced(sides):
            return 0.0
        if (new := within(sides)) is None:
            return 1.0
        low, high = (SubgroupEstimate(measure, new, np.flatnonzero(s[new.rows])) for s in sides)
        again = Contrast(low, high, SubgroupEstimate(measure, new).statistic.axis.centre)
        return again.pvalue(1.0) if again.estimate * contrast().estimate > 0 else 1.0

    return recheck


def recheck_direction(sample: Sample, root: Candidates, one: Candidate) -> float:
    """The p-value of a trend or of the omnibus test, after a new match within its thirds."""
    columns = columns_of_cohort(sample, [root.columns[name] for name, _ in one.terms])
    g = one.direction([binned.codes for binned in columns]).round(9)
    ends = np.quantile(g[sample.sets.rows], [1 / 3, 2 / 3], method="lower")
    # Ties can put both ends at the top; what lies below is then the other part.
    thirds = np.searchsorted(ends, g, "left" if ends[0] < g[sample.sets.rows].max() else "right")
    parts = [thirds == third for third in np.unique(thirds[sample.sets.rows])]
    unbalanced, within = _matcher(sample)
    if not unbalanced(parts):
        return 0.0
    if (new := within(parts)) is None:
        return 1.0
    columns = [replace(binned, codes=binned.codes[new.rows]) for binned in columns]
    again = Candidates(
        columns, np.arange(len(new.values)), new, root.measure, root.fewest, trends=True
    )
    found = again.best(1.0, one.kind)
    if found is None or again.direction(found) @ g[new.rows] <= 0:
        return 1.0
    return 2 * float(ndtr(-found.deviate))


def columns_of_cohort(sample: Sample, columns: Sequence[Binned]) -> list[Binned]:
    """The same bins, for every row of the cohort."""
    table, names = sample.table, column_names(sample.table)
    return [
        binned.of(read_column(table, names.index(name := binned.column.name), name))
        for binned in columns
    ]


def _matcher(
    sample: Sample,
) -> tuple[Callable[[list[Bools]], bool], Callable[[list[Bools]], MatchedSets | None]]:
    """For disjoint parts of the cohort: whether one is out of balance, and new sets within each."""
    cohort, sets = sample.cohort, sample.sets
    assert cohort is not None
    assert sets.rows is not None
    rows, pool = sets.rows, np.concatenate([sets.rows, cohort.unmatched])
    outcomes = sample.outcomes

    @cache
    def features() -> list[tuple[str, Floats]]:
        return [(one.name, one.of(rows)) for one in cohort.features]

    def unbalanced(parts: list[Bools]) -> bool:
        groups, chance = [np.flatnonzero(p[rows]) for p in parts], _CHANCE / max(len(features()), 1)
        return not sets.randomized and any(imbalance_of_people(features(), sets, groups, chance))

    def within(parts: list[Bools]) -> MatchedSets | None:
        labels, weights = np.full(len(outcomes), np.nan), cohort.design.get("sampling_weight")
        for k, part in enumerate(parts):
            own = pool[part[pool]]
            own = own[np.lexsort([outcomes[own], cohort.treated[own], cohort.content[own]])]
            if len(np.unique(cohort.treated[own])) < 2:
                return None
            matcher = OptimalMatcher(
                n_controls="full", distance="propensity", **blocks_for(len(own))
            )
            with config_context(transform_output="default"):
                found = matcher.fit_predict(
                    feature_matrix(cohort.features, own),
                    cohort.treated[own],
                    sampling_weight=None if weights is None else weights[own],
                )
            labels[own] = len(parts) * found + k
        return sample.measure.prepare(sample.sets_of(labels))

    return unbalanced, within


def failure_note(what: str, pvalue: float) -> Note:
    """`what` passed its test, as in 'The trend with age'."""
    how = "it did not keep its sign" if pvalue == 1 else f"it had p = {pvalue:.2g}"
    text = (
        f"{what} passed its test, but the people compared were out of balance, and after a new "
        f"match within each group {how}. It is not counted as found."
    )
    return Note(text, "rematched")


def between(first: str, second: str) -> str:
    return f'The difference between "{second}" and "{first}"'
