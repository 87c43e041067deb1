"""What a reader should know about a result: notes on its data, and cautions with their remedies."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from effmod.baseline._balance import IMBALANCE, POOR_OVERLAP, Imbalance
from effmod.data._errors import EffmodWarning, Note, SmallSubgroupWarning, counted, some
from effmod.data._sets import MatchedSets
from effmod.data._subgroups import Subgroups
from effmod.data._types import Bools, Floats
from effmod.inference._analysis import Analysis
from effmod.inference._calibration import jumps
from effmod.inference._decision import CriticalTest
from effmod.result._fit import Fit
from effmod.result._result import Result

# With fewer, the sign test's own steps are coarser than a level of 0.05 needs.
MIN_INFORMATIVE = 20
# A deviate that jumps this far covers half of a 95% interval in one step.
_COARSE = 2.0
# With fewer, the corrections for few clusters are themselves rough.
_ENOUGH_CLUSTERS = 20


def submax_notes(analysis: Analysis) -> list[Note]:
    """Sentences for the summary. Those that call for a change are also raised as warnings."""
    settings = analysis.settings
    test = analysis.test(float(settings.gamma))
    informative = analysis.measure.informative(analysis.sets, test.tau, analysis.axis.tolerance)
    notes = _subgroup_notes(analysis) + small_subgroups(analysis, informative)
    if informative.any():
        notes += _tie_notes(analysis, test, has_zeros=not informative.all())
    notes += _spread_notes(analysis)
    if settings.constant_effect and settings.ci_alpha == 0 and len(settings.sides) == 1:
        text = (
            "A one-sided test of a constant effect cannot reject with ci_alpha=0, as some τ "
            "on the whole line explains any data. Use ci_alpha > 0 or a two-sided test."
        )
        notes += _warned(Note(text))
    if settings.calibration == "profile" and analysis.slopes is None and len(analysis.sizes):
        why = analysis.profile_obstacle() or "heavy ties leave no usable slope"
        notes.append(
            Note(f"The profile calibration gave way to the paper's critical value: {why}.")
        )
    return notes


def small_subgroups(analysis: Analysis, informative: Bools) -> list[Note]:
    if not informative.any():
        why = "All the differences are equal"
        if analysis.measure.is_ratio:
            why = "No set tells the treated from the controls"
        return [Note(f"{why}, so there is nothing to compare.")]
    if analysis.measure.scores_people and not analysis.measure.of_people:
        informative = np.logical_or.reduceat(informative, analysis.sets.offsets[:-1])
    few = (analysis.subgroups.count(informative) < MIN_INFORMATIVE) & (analysis.sizes > 0)
    notes, names = list[Note](), np.array(analysis.subgroups.names, dtype=object)
    if analysis.measure.of_people:
        notes, arms, usable = _one_armed(analysis, informative)
        few = usable & (few | (arms.min(axis=1) < MIN_INFORMATIVE / 2))
    if (sets := analysis.sets).cluster is not None:
        notes += _one_cluster(sets, analysis.subgroups)
    if sets.sampling_weight is not None and not sets.sampling_weight.all():
        notes += _weightless(sets, analysis.subgroups)
    if not few.any():
        return notes
    also = f", or {MIN_INFORMATIVE // 2} people in an arm," * analysis.measure.of_people
    noun = "people" if sets.randomized else "sets"
    text = (
        f"Under {MIN_INFORMATIVE} informative {noun}{also} in {some(names[few])}: the normal "
        "approximation is rough there."
    )
    return notes + _warned(Note(text, "small_subgroup"), SmallSubgroupWarning)


def _one_cluster(sets: MatchedSets, subgroups: Subgroups) -> list[Note]:
    assert sets.cluster is not None
    places = subgroups.member_cells(sets) + subgroups.n_cells * sets.treated
    # The least and the greatest cluster in each arm of each cell.
    least, most = np.full((2, 2 * subgroups.n_cells), [[sets.cluster.max() + 1], [-1]])
    np.minimum.at(least, places, sets.cluster)
    np.maximum.at(most, places, sets.cluster)
    alone = [
        name
        for name, row in zip(subgroups.names, subgroups.comparisons > 0, strict=True)
        if row.any()
        and any(
            least[arm].min() == most[arm].max()
            for arm in np.arange(len(least)).reshape(2, -1)[:, row]
        )
    ]
    text = f"In {some(alone)}, an arm is all in one cluster: no test or interval is possible."
    return [Note(text, "few_clusters")] * bool(alone)


def _by_arm(sets: MatchedSets, subgroups: Subgroups, terms: Floats | Bools | None = None) -> Floats:
    """Each subgroup's number of controls and of treated, or their sums of `terms`."""
    places = 2 * subgroups.member_cells(sets) + sets.treated
    return subgroups.comparisons @ np.bincount(places, terms, 2 * subgroups.n_cells).reshape(-1, 2)


def _weightless(sets: MatchedSets, subgroups: Subgroups) -> list[Note]:
    counts, weights = _by_arm(sets, subgroups), _by_arm(sets, subgroups, sets.weights)
    names = np.array(subgroups.names)[((counts > 0) & (weights == 0)).any(axis=1)].tolist()
    text = f"In {some(names)}, an arm's sampling weights are all 0: there is no estimate or test."
    return [Note(text, "one_arm")] * bool(names)


def _one_armed(analysis: Analysis, informative: Bools) -> tuple[list[Note], Floats, Bools]:
    """Notes on subgroups of people that lack an arm or events; their arms; and which have both."""
    sets, subgroups = analysis.sets, analysis.subgroups
    arms, events = _by_arm(sets, subgroups), _by_arm(sets, subgroups, informative)
    names, notes, usable = np.array(subgroups.names, dtype=object), [], arms.min(axis=1) > 0
    for arm, who in enumerate(("controls", "treated people")):
        if (lacking := (arms[:, arm] == 0) & (analysis.sizes > 0)).any():
            text = f"There are no {who} in {some(names[lacking])}, so it has no estimate and takes "
            text += "no part in the test."
            notes.append(Note(text, "one_arm"))
    if (lacking := usable & ~events.all(axis=1)).any():
        text = f"In {some(names[lacking])}, an arm or both have no events, or nothing but events."
        if analysis.measure.is_ratio:
            text += (
                " The ratio is then 0, infinite or unknown, and its interval says what is known."
            )
        notes.append(Note(text, "no_events"))
    return notes, arms, usable


def _warned(note: Note, category: type[Warning] = EffmodWarning) -> list[Note]:
    warnings.warn(note.text, category, stacklevel=8)
    return [note]


def _subgroup_notes(analysis: Analysis) -> list[Note]:
    subgroups, notes = analysis.subgroups, []
    first: dict[bytes, str] = {}
    empty, repeated = [], []
    for name, row in zip(subgroups.names, subgroups.comparisons, strict=True):
        if not row.any():
            empty.append(name)
        elif first.setdefault(row.tobytes(), name) != name:
            repeated.append(name)
    if empty:
        notes.append(f"No tested sets are in {some(empty)}, which takes no part in the test.")
    if repeated:
        notes.append(f"The same sets are in {some(repeated)} as in another subgroup: counted once.")
    outside, noun = (
        int((~subgroups.in_scope[subgroups.cells]).sum()),
        "set" if subgroups.owners is None else "matched subject",
    )
    if outside and subgroups.names:
        notes.append(f"No subgroup holds {counted(outside, noun)}.")
    by_cell = not (
        analysis.measure.additive or analysis.measure.shared_scale or analysis.measure.scores_people
    )
    if by_cell and subgroups.n_cells > max(8, analysis.sets.n_sets / 10):
        notes.append(
            f"The subgroups cut the sets into {subgroups.n_cells:,} small cells, each scored on "
            "its own, which costs power. scores='huber' scores them together."
        )
    return list(map(Note, notes))


def _tie_notes(analysis: Analysis, test: CriticalTest, has_zeros: bool) -> list[Note]:
    if analysis.measure.additive or analysis.measure.scores_people or not len(analysis.sizes):
        return []
    notes, (_, around) = [], analysis.minimum(float(analysis.settings.gamma))
    # An interval that ends at the step, or a fixed τ, hides what lies beyond.
    if len(around) == 1 or (has_zeros and len(around) < 3):
        tau = around[0].tau if around else test.tau
        around = analysis.search(1.0, (-np.inf, np.inf)).around(tau)
    if around and jumps(around).max() > _COARSE:
        text = (
            "Many differences are tied, so estimates and intervals move in steps. An interval can "
            "shrink to one value, even 0, and still miss a small average effect. "
            "effect='difference' estimates the average."
        )
        notes.append(Note(text, "ties"))
    if (gap := test.statistic - test.weakest) >= 0.005:
        text = (
            f"Ties make the deviates jump at the best τ. The critical value is raised by {gap:.2f} "
            "to allow for a common effect that lies inside the jump."
        )
        notes.append(Note(text, "jump"))
    return notes


def _spread_notes(analysis: Analysis) -> list[Note]:
    """Named scores keep R's permutation variance, so say where the sets' own is much larger."""
    sets = analysis.sets
    if (
        sets.all_pairs
        or "scores" not in analysis.measure.arguments
        or not analysis.measure.sharp_null
    ):
        return []
    ratio = analysis.overall.statistic.variance_ratio(analysis.overall.point)
    # Three standard errors of the ratio, and at least what takes a level of 0.05 to 0.07.
    if ratio < 1 + max(0.15, 3 / sets.n_sets**0.5):
        return []
    text = (
        f"The variance between sets is {ratio:.1f} times the permutation variance, as when "
        "treatment widens the spread. p-values are then too small and intervals too short. "
        "scores='auto' and effect='difference' allow for it."
    )
    return [Note(text, "assumption")]


def cautions(
    result: Result,
    balance: pd.DataFrame | None = None,
    balance_in: Callable[[Fit, int], pd.DataFrame | None] | None = None,
    *,
    subgroups: bool = True,
) -> list[Note]:
    """What belongs beside the finding. Those about `subgroups` must wait for it.

    Each is a sentence on the fault, and at most one on a remedy that is not in use. Where there is
    a `balance` table, overall or in a node, its figure is the one that is quoted; and it speaks
    alone where the estimator saw no covariates.
    """
    first, found = result.fits[0], []
    overall = [fit.imbalances[0] for fit in result.fits[:2] if fit.imbalances]
    inexact = first.inexact
    if not overall and balance is not None:
        after = balance["std_diff_after"].dropna()
        inexact = inexact or bool(after.abs().max() > 1e-9)
        overall = [(str(name), value) for name, value in after.items() if abs(value) > IMBALANCE]
    if inexact and first.adjustment is None:
        found.append(Note(_not_adjusted(result), "not_adjusted"))
    places = [("", _as_tabled(imbalance, balance)) for imbalance in overall if imbalance]
    for fit in result.reported if subgroups else ():
        for node in fit.shown[1:] if fit.imbalances else ():
            if imbalance := fit.imbalances[node]:
                imbalance = _as_tabled(imbalance, balance_in(fit, node) if balance_in else None)
                places.append((f' in "{fit.outline["subgroup"][node]}"', imbalance))
    places = [place for place in places if abs(place[1][1]) > IMBALANCE]
    if first.gap > POOR_OVERLAP:
        then = "intervals may be too short" if first.adjustment else "any estimate may be biased"
        text = (
            f"Overlap is poor: the matched arms are still {first.gap:.2f} standard deviations "
            f"apart on a combination of covariates, so {then}."
        )
        found.append(Note(text + _better_design(first) * (not places), "poor_overlap"))
    if places:
        found.append(
            Note(_imbalance(places, result.randomized) + _better_design(first), "imbalance")
        )
    analysis = result.deciding.analysis
    return [*found, *_few_clusters(analysis.given), *result.undeclared, *analysis.cautions]


def _as_tabled(imbalance: Imbalance, table: pd.DataFrame | None) -> Imbalance:
    name, value = imbalance
    known = table is not None and table.index.tolist().count(name) == 1
    return name, float(table["std_diff_after"][name]) if table is not None and known else value


def _better_design(fit: Fit) -> str:
    if fit.analysis.given.randomized:
        return " If treatment was not randomised, leave out --randomized."
    if fit.matcher is None:
        return " Given the whole cohort and no sets, effmod.analyze matches for balance."
    if fit.matcher.chosen:
        return ""
    return " With no matching options, effmod.analyze chooses a design for its balance."


def _few_clusters(sets: MatchedSets) -> list[Note]:
    if sets.cluster is None:
        return []
    weights = np.sort(np.bincount(sets.cluster, sets.weights))[::-1] / sets.weights.sum()
    then = "Intervals allow for that and are wide, but they and the p-values are rough."
    if (count := np.count_nonzero(weights)) < _ENOUGH_CLUSTERS:
        return [Note(f"The test rests on only {count} clusters. {then}", "few_clusters")]
    if (share := weights[:3].sum()) > 0.5:
        text = f"Three of the {count:,} clusters carry {share:.0%} of the weight. {then}"
        return [Note(text, "few_clusters")]
    return []


def _not_adjusted(result: Result) -> str:
    measure, planned = result.deciding.measure, result.method == "submax"
    undone = " and ".join(measure.match_undone_by(result.deciding.analysis.given)).replace("_", " ")
    fault = (
        f"Members of a set differ {f'in {undone}' if undone else 'on covariates'}, and the "
        "outcomes were not adjusted for the covariates, which can pass for an effect."
    )
    per_person = result.deciding.analysis.given.rows is not None
    if measure.adjustable and planned:
        form = " (which needs a row per person)" * (not per_person)
        return f"{fault} Pass a baseline from predict_baseline{form}."
    if measure.adjustable:
        return f"{fault} Use adjust='auto'."
    if measure.for_people and per_person:
        how = "a baseline from predict_baseline" if planned else "adjust='auto'"
        return f"{fault} Use {how}, with subgroups_of='people'."
    return f"{fault} Use effect='{measure.adjustable_instead[0]}', which can be adjusted."


def _imbalance(places: list[tuple[str, Imbalance]], randomized: bool) -> str:
    """The worst overall, and the worst inside a subgroup."""
    worst: dict[bool, str] = {}
    for where, (name, value) in sorted(places, key=lambda place: -abs(place[1][1])):
        worst.setdefault(bool(where), f"{name}{where or ' overall'} ({value:.2f})")
    how = "beyond chance" if randomized else "after matching"
    listed = ", and ".join(worst[key] for key in sorted(worst))
    return f"The arms are out of balance {how}, most on {listed}."
