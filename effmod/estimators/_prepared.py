"""What comes before any subgroup: the sets, the effect measure and the baseline."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.stats import spearmanr

from effmod.data._arguments import described
from effmod.data._covariates import Factor, Table, column_names, read_column
from effmod.data._errors import InputError
from effmod.data._set_level import members_differ
from effmod.data._sets import MatchedSets, matched_sets
from effmod.data._types import Floats, Ints
from effmod.inference.effects._choice import Choice
from effmod.inference.effects._measure import Measure
from effmod.inference.search._subgroups import Subgroups
from effmod.matching.baseline._predict import Cohort, checked_learner
from effmod.matching.baseline._quality import Imbalance, gap_between_arms, worst_imbalances
from effmod.report._part import Matches


@dataclass(frozen=True, eq=False)
class Prepared:
    #: With their baseline, if they are adjusted.
    sets: MatchedSets
    measure: Measure
    choice: Choice
    #: What gave the baseline: "auto", "given", or a regressor as code. None if nothing did.
    adjustment: str | None = None
    #: Whether members of a set are known to differ. Only then is the cohort read.
    inexact: bool = False
    cohort: Cohort | None = None
    gap: float = 0.0
    learner: Any = None

    @classmethod
    def of(
        cls,
        table: Table,
        y: Any,
        choice: Choice,
        adjust: Any,
        n_jobs: int | None = None,
        **people: Any,
    ) -> "Prepared":
        """Read covariates and outcomes; `people` are the treatment, matched_set and event."""
        automatic = isinstance(adjust, str) and adjust == "auto"
        learner = None if automatic else checked_learner(adjust, "adjust")
        sets = matched_sets(table, y, **people)
        refuse_outcomes(table, sets)
        if not members_differ(table, sets):
            return cls(sets, choice.measure(sets, adjusted=False), choice)
        measure = choice.measure(sets, adjusted=adjust is not None)
        cohort = Cohort.of(table, y, people["treatment"], sets, people.get("event"))
        gap = gap_between_arms(cohort.features, sets)
        prepared = cls(sets, measure, choice, None, True, cohort, gap, learner)
        if adjust is None or (automatic and not measure.adjustable):
            return prepared
        check_adjustable(measure, "adjust")
        return replace(prepared, adjustment="auto" if automatic else described(adjust))._learnt(
            n_jobs
        )

    def _learnt(self, n_jobs: int | None = None) -> "Prepared":
        if self.cohort is None or self.adjustment is None:
            return self
        by_row = self.cohort.baseline(
            self.sets, self.learner, n_jobs, self.measure.baseline_target, not self.measure.additive
        )
        return replace(self, sets=self.sets.with_baseline(by_row[self.sets.rows]).sorted())

    def take(self, index: Ints) -> "Prepared":
        """Some of the sets, with the measure and the baseline that all of them gave."""
        return replace(self, sets=self.sets.take(index))

    def apart(self, index: Ints) -> "Prepared":
        """Some of the sets, with nothing in them that the other sets' outcomes could change."""
        sets, measure = replace(self.sets.take(index), baseline=None).sorted(), self.measure
        # The other measures are fixed by the arguments, or by there being events.
        if self.choice.effect == "auto" and not self.choice.names_scores and sets.events is None:
            measure = self.choice.measure(sets, adjusted=self.adjustment is not None)
        return replace(self, sets=sets, measure=measure)._learnt()

    def matches(self, subgroups: Subgroups) -> Matches:
        """How good the matches are, for the report."""
        imbalances: list[Imbalance | None] = []
        if self.cohort is not None:
            imbalances = worst_imbalances(
                self.cohort.features, self.sets, subgroups.cells, subgroups.comparisons
            )
        return Matches(self.adjustment, self.inexact, self.gap, tuple(imbalances))


def check_adjustable(measure: Measure, argument: str) -> None:
    if not measure.adjustable:
        what = "scores='binary'" if measure.effect == "shift" else f"effect={measure.effect!r}"
        others = (
            "'restricted_mean'" if measure.effect == "hazard_ratio" else "'difference' or 'ratio'"
        )
        raise InputError(
            f"With {what} there is no adjusting for a baseline. Leave out {argument}, or use "
            f"effect={others}."
        )


def refuse_outcomes(table: Table, sets: MatchedSets) -> None:
    """Refuse a column that is the time or the event, in any unit or coding."""
    if sets.events is None or sets.n_sets < 10:
        return
    # With a row per set, a column can only repeat one member's value.
    members: list[Any] = (
        [slice(None)] if sets.rows is not None else [sets.offsets[:-1], sets.offsets[:-1] + 1]
    )
    for j, name in enumerate(column_names(table)):
        column = read_column(table, j, name)
        values: Any = column.codes.astype(float) if isinstance(column, Factor) else column
        values = values if sets.rows is None else values[sets.rows]
        for (role, outcome), chosen in product(
            (("time", sets.values), ("event", sets.events)), members
        ):
            if _in_step(values, np.asarray(outcome, dtype=float)[chosen]):
                raise InputError(
                    f"Column {name!r} of X is the {role} itself. Covariates must be measured "
                    "before treatment; leave it out."
                )


def _in_step(one: Floats, other: Floats) -> bool:
    """Whether each is a function of the other that only rises, or only falls."""
    order = np.argsort(other[:2000], kind="stable")
    steps, rises = np.sign(np.diff(one[order])), np.sign(np.diff(other[order]))
    if not rises.any() or not any((steps == sign * rises).all() for sign in (1, -1)):
        return False
    return len(one) <= 2000 or abs(spearmanr(one, other)[0]) > 1 - 1e-12
