"""An effect measure: how it is computed and described, and the kinds of outcome that it meets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from effmod.data._errors import InputError, Note
from effmod.data._sets import MatchedSets
from effmod.data._subgroups import Subgroups
from effmod.data._types import Bools, Floats, Ints
from effmod.inference._statistic import Axis, CellStatistic

#: The common estimate of τ, and each set's score there and the rate at which that falls with τ.
Linearised: TypeAlias = tuple[float, Floats, Floats]


#: At one τ, for each person: the score; the rate at which it falls with τ; and the residual on the
#: scale of a score with unit weight, were either arm as likely to hold it, if the model has one.
#: Last, the least variance that the null implies for the scores' sum.
Scores: TypeAlias = tuple[Floats, Floats, Floats | None, float]
Scorer: TypeAlias = Callable[[float], Scores]
#: A working model, fitted to some people by their positions among the sets' values.
WorkingModel: TypeAlias = Callable[[MatchedSets, Ints], Scorer]
#: A measure that is defined within sets: from sets and their weights to a score for each set.
SetModel: TypeAlias = Callable[[MatchedSets, Floats], Scorer]
#: The scale on which a baseline is learnt.
Link: TypeAlias = Literal["identity", "log", "logit", "hazard", "restricted_mean"]


def adjusted_differences(sets: MatchedSets) -> Floats:
    return sets.adjusted().differences()


def varying(sets: MatchedSets, tau: float, tolerance: float) -> Bools:
    """The sets whose members differ once τ is taken from the treated."""
    if sets.all_pairs:
        return np.abs(sets.differences() - tau) > tolerance
    starts, adjusted = sets.offsets[:-1], sets.values.copy()
    adjusted[starts] -= np.where(sets.lone_treated, tau, -tau)
    return np.maximum.reduceat(adjusted, starts) - np.minimum.reduceat(adjusted, starts) > tolerance


def discordant(sets: MatchedSets, tau: float, tolerance: float) -> Bools:
    """The sets whose members' outcomes differ, whatever τ is."""
    return varying(sets, 0.0, 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measure:
    """A scale on which effects are compared: its statistic, its properties and its words.

    Like the family of a generalised linear model, it is a record of functions. All of inference
    works with τ, which is 0 for no effect; for a ratio it is the logarithm. The defaults are those
    of a typical shift.
    """

    #: The public names of the measure and of its scores.
    effect: str = "shift"
    scores: str
    horizon: float | None = None

    #: The statistic by cell. It takes sets that have been through `prepare`.
    statistic: Callable[[MatchedSets, Subgroups, Axis], CellStatistic]
    prepare: Callable[[MatchedSets], MatchedSets] = MatchedSets.adjusted
    axis: Callable[[MatchedSets], Axis] = Axis.of
    #: What `SubmaxTree` searches on; None where it does not take this measure.
    linearised: Callable[[MatchedSets], Linearised] | None = None
    #: The sets, or people, that say anything about the effect, given τ and the tolerance for ties.
    informative: Callable[[MatchedSets, float, float], Bools] = varying
    #: Each set's treated-minus-control difference, on the scale that is tested.
    differences: Callable[[MatchedSets], Floats] = adjusted_differences
    #: What a baseline model predicts from outcomes and events, if not the outcomes.
    baseline_target: Callable[[Floats, Bools], Floats] | None = None
    #: Where the data break what the measure assumes.
    cautions: Callable[[MatchedSets, Subgroups], list[Note]] | None = None
    #: The measure that tests τ = 0, where that is another.
    under_no_effect: "Measure | None" = None

    #: Given whether there is a baseline, the same measure for subgroups of people, if it has one.
    for_people: "Callable[[Measure, bool], Measure] | None" = None
    #: What gives each set a score that its members can share. A regression has none.
    set_model: SetModel | None = None
    #: What gives each person a score. Subgroups of people need one, and so does any `design`.
    model: WorkingModel | None = None
    #: Whether subgroups are of people.
    of_people: bool = False
    link: Link = "identity"

    is_ratio: bool = False
    censored: bool = False
    adjustable: bool = True
    #: Whether one effect for every person gives that effect in every subgroup.
    collapsible: bool = True
    #: Whether the null is that everyone has the same effect, rather than every subgroup's average.
    sharp_null: bool = True
    #: Whether a subgroup's statistic as one cell is the sum of its cells' statistics.
    additive: bool = False
    #: Whether a few sets can carry most of a subgroup's variance.
    sees_outliers: bool = False
    #: Whether a set counts by its number of treated, so that the effect is that on the treated.
    weights_treated: bool = False
    #: The scale through which one cell's scores depend on other cells, if there is one.
    shared_scale: str | None = None
    #: The size of τ that no finite bound excludes.
    widest: float = np.inf

    #: The arguments that choose it, as code.
    arguments: dict[str, str]
    #: As in "the typical shift", and the heading of its column.
    name: str = "typical shift"
    heading: str = "Effect"
    #: As in "Effects are ..." and "Scores: ...".
    about: str
    scores_name: str
    #: Its sentences in the methods paragraph. "{cell}" stands for the word for a cell.
    method: str
    #: What it assumes, beyond what all measures do.
    assumptions: tuple[Note, ...] = ()
    #: The effects to turn to where this one takes no baseline.
    adjustable_instead: tuple[str, ...] = ("difference", "ratio")
    #: For 0/1 outcomes, tables gain each arm's rate, with the sets weighted as in the estimate.
    rate_weights: Callable[[MatchedSets], Ints] | None = None
    #: The axis of the plot of scores, with "{difference}", "{tau}" and "{cell}" to fill in; None
    #: where scores take so few values that the shares of discordant sets say more.
    score_axis: str | None
    score_caption: str = ""

    def for_no_effect(self) -> "Measure":
        return self.under_no_effect or self

    @property
    def scores_people(self) -> bool:
        return self.model is not None

    @property
    def is_regression(self) -> bool:
        """Whether the scores are a working model's, with the baseline as an offset."""
        return self.scores_people and self.set_model is None

    def match_undone_by(self, sets: MatchedSets) -> list[str]:
        """The parts of the design that leave even an exact match in need of a baseline.

        Weights and exposure that differ within sets unbalance the arms. Where sets cross clusters,
        odds and hazard ratios are no longer conditional on the set.
        """
        conditional = self.link in ("logit", "hazard")
        return [name for name in sets.uneven if name != "cluster" or conditional]

    def pooled(
        self, sets: MatchedSets, axis: Axis | None = None, rows: Ints | None = None
    ) -> CellStatistic:
        """The statistic on the sets as one cell, or on one subgroup of them or of their people."""
        one = Subgroups.whole(sets.n_sets)
        if rows is not None:
            one = Subgroups.of_rows(sets, rows, self.of_people)
        return self.statistic(sets, one, axis or self.axis(sets))

    def reported(self, tau: Any) -> Any:
        """τ as users see it."""
        return np.exp(tau) if self.is_ratio else tau


def has_binary_outcomes(sets: MatchedSets) -> bool:
    return sets.has_outcomes and bool(((sets.values == 0) | (sets.values == 1)).all())


def looks_binary(sets: MatchedSets) -> bool:
    """Whether the outcome has two values, or the pairs' differences are those of one that has."""
    if (step := _step(sets)) is None:
        return False
    if has_binary_outcomes(sets) or (sets.all_pairs and step in (0, 1)):
        return True
    # In another unit, only differences of all three kinds tell events from plain shifts.
    signs = np.unique(np.sign(sets.differences()))
    return len(signs) == 3


def as_events(sets: MatchedSets) -> MatchedSets:
    """The sets with outcomes of 0 and 1 or, failing that, differences of -1, 0 and 1."""
    step = _step(sets)
    if step is None:
        raise InputError(
            "scores='binary' needs an outcome with two values, such as 0 and 1, or pair "
            "differences of -1, 0 and 1."
        )
    if step == 0 or has_binary_outcomes(sets):
        return sets
    if has_two_values(sets):
        low, high = sets.values.min(), sets.values.max()
        note = Note(f"The outcome is {low:g} or {high:g}; {high:g} counts as the event.")
        baseline = None if sets.baseline is None else sets.baseline / (high - low)
        events = 1.0 * (sets.values == high)
        expected = None if sets.expected is None else (sets.expected - low) / (high - low)
        notes = (*sets.notes, note)
        return replace(sets, values=events, baseline=baseline, expected=expected, notes=notes)
    if step == 1:
        return sets
    values = np.zeros(len(sets.values))
    values[::2] = np.sign(sets.differences())
    note = Note(
        f"Every difference is 0 or ±{step:g}, so effects are risk differences, in that unit."
    )
    return replace(sets, values=values, has_outcomes=False, notes=(*sets.notes, note))


def has_two_values(sets: MatchedSets) -> bool:
    values = sets.values
    return sets.has_outcomes and bool(((values == values.min()) | (values == values.max())).all())


def _step(sets: MatchedSets) -> float | None:
    """The one amount by which members of a set ever differ; None if there are several."""
    if not sets.all_pairs:
        return float(np.ptp(sets.values)) if has_two_values(sets) else None
    sizes = np.abs(sets.differences())
    step = float(sizes.max())
    return step if ((sizes == 0) | (sizes == step)).all() else None
