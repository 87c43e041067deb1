"""What comes before any subgroup: the sets, the effect measure and the baseline."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from effmod.baseline._balance import gap_between_arms, worst_imbalances
from effmod.baseline._predict import Cohort, checked_learner
from effmod.data._arguments import described
from effmod.data._covariates import Factor, Table, column_names, read_column
from effmod.data._errors import InputError
from effmod.data._set_level import members_differ, set_level
from effmod.data._sets import MatchedSets, matched_sets
from effmod.data._types import Floats, Ints
from effmod.inference._claims import SubgroupEffectTest
from effmod.inference._splits import SplitTest
from effmod.inference.measures._choice import Chooser
from effmod.inference.measures._measure import Measure
from effmod.result._fit import Fit


@dataclass(frozen=True, eq=False)
class Sample:
    #: With their baseline, if they are adjusted.
    sets: MatchedSets
    measure: Measure
    choose: Chooser
    #: The covariates, with a row per set, where subgroups are to be searched for.
    table: Table = None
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
        choose: Chooser,
        adjust: Any,
        n_jobs: int | None = None,
        **people: Any,
    ) -> "Sample":
        """Read covariates and outcomes; `people` are the treatment, matched_set and event."""
        automatic = isinstance(adjust, str) and adjust == "auto"
        learner = None if automatic or adjust is None else checked_learner(adjust, "adjust")
        sets = matched_sets(table, y, **people)
        refuse_outcomes(table, sets)
        if sets.rows is None or not members_differ(table, sets):
            return cls(sets, choose(sets, False), choose)
        measure = choose(sets, adjust is not None)
        cohort = Cohort.of(table, y, people["treatment"], sets, people.get("event"))
        gap = gap_between_arms(cohort.features, cohort.content, sets)
        sample = cls(sets, measure, choose, inexact=True, cohort=cohort, gap=gap, learner=learner)
        if adjust is None or (automatic and not measure.adjustable):
            return sample
        check_adjustable(measure, "adjust")
        adjustment = "auto" if automatic else described(adjust)
        return replace(sample, adjustment=adjustment)._with_baseline(n_jobs)

    def _with_baseline(self, n_jobs: int | None = None) -> "Sample":
        if self.cohort is None or self.adjustment is None:
            return self
        by_row = self.cohort.baseline(
            self.sets, self.learner, n_jobs, self.measure.baseline_target, not self.measure.additive
        )
        return replace(self, sets=self.sets.with_baseline(by_row[self.sets.rows]).sorted())

    def with_covariates(self, table: Table) -> "Sample":
        """Reduce either form of the data to a row per set. `table` comes from `as_table`."""
        if self.sets.rows is not None:
            return replace(self, table=set_level(table, self.sets))
        # Refuse bad values before any split, whichever part they would fall in.
        dtypes = table.dtypes if isinstance(table, pd.DataFrame) else [table.dtype] * table.shape[1]
        for j, (name, dtype) in enumerate(zip(column_names(table), dtypes, strict=True)):
            if dtype.kind not in "biu":
                read_column(table, j, name)
        return replace(self, table=table)

    def take(self, index: Ints) -> "Sample":
        """Some of the sets, with the measure and the baseline that all of them gave."""
        return replace(self, sets=self.sets.take(index), table=self.table.take(index, axis=0))

    def apart(self, index: Ints) -> "Sample":
        """Some of the sets, with nothing in them that the other sets' outcomes could change."""
        part = self.take(index)
        sets = replace(part.sets, baseline=None).sorted()
        measure = self.choose(sets, self.adjustment is not None, self.measure)
        return replace(part, sets=sets, measure=measure)._with_baseline()

    def fit(self, splits: SplitTest, claims: SubgroupEffectTest, notes: Iterable[str]) -> Fit:
        """The tests of this sample, with how good its matches are."""
        subgroups, imbalances = splits.analysis.subgroups, []
        if self.cohort is not None:
            imbalances = worst_imbalances(
                self.cohort.features, self.sets, subgroups.cells, subgroups.comparisons
            )
        return Fit(
            splits.analysis,
            splits,
            claims,
            (*splits.analysis.sets.notes, *notes),
            adjustment=self.adjustment,
            inexact=self.inexact,
            gap=self.gap,
            imbalances=tuple(imbalances),
        )


def check_adjustable(measure: Measure, argument: str) -> None:
    if not measure.adjustable:
        what = ", ".join(f"{name}={code}" for name, code in measure.arguments.items())
        raise InputError(
            f"With {what} there is no adjusting for a baseline. Leave out {argument}, or use "
            f"effect={' or '.join(map(repr, measure.adjustable_instead))}."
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
