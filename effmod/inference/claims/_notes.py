"""What a reader of the result should know about the data that the test was given."""

import warnings

import numpy as np

from effmod.data._errors import EffmodWarning, SmallSubgroupWarning, counted, some
from effmod.data._types import Bools
from effmod.inference.effects._m_statistic import MStatistic
from effmod.inference.effects._shift import Shift
from effmod.inference.search._analysis import Analysis
from effmod.inference.search._intervals import estimate
from effmod.inference.search._jumps import jumps
from effmod.inference.search._verdict import Verdict

MIN_INFORMATIVE = 20
# A deviate that jumps this far covers half of a 95% interval in one step.
_COARSE = 2.0
JUMP_NOTE = "Ties make the deviates jump at the best τ."


def fit_notes(analysis: Analysis, verdict: Verdict) -> list[str]:
    """Sentences for the summary. Those that call for a change are also raised as warnings."""
    settings, tau = analysis.settings, verdict.point.tau
    informative = analysis.measure.informative(analysis.sets, tau, analysis.axis)
    notes = _subgroup_notes(analysis) + small_subgroups(analysis, tau, informative)
    if informative.any():
        notes += _tie_notes(analysis, verdict, has_zeros=not informative.all())
    notes += _spread_notes(analysis)
    if settings.constant_effect and settings.ci_alpha == 0 and len(settings.sides) == 1:
        notes += _warned(
            "A one-sided test of a constant effect cannot reject with ci_alpha=0, as some τ "
            "on the whole line explains any data. Use ci_alpha > 0 or a two-sided test."
        )
    if settings.calibration == "profile" and analysis.slopes is None and len(analysis.sizes):
        reason = analysis.profile_obstacle() or "heavy ties leave no usable slope"
        notes.append(f"The profile calibration gave way to the paper's critical value: {reason}.")
    return notes


def small_subgroups(analysis: Analysis, tau: float, informative: Bools | None = None) -> list[str]:
    if informative is None:
        informative = analysis.measure.informative(analysis.sets, tau, analysis.axis)
    if not informative.any():
        if analysis.measure.is_ratio:
            return ["No set tells the treated from the controls, so there is nothing to compare."]
        return ["All the differences are equal, so there is nothing to compare."]
    few = (analysis.subgroups.count(informative) < MIN_INFORMATIVE) & (analysis.sizes > 0)
    if not few.any():
        return []
    names = np.array(analysis.subgroups.names, dtype=object)[few]
    return _warned(
        f"Under {MIN_INFORMATIVE} informative sets in {some(names)}: the normal "
        "approximation is rough there. Use larger subgroups if the finding rests on them.",
        SmallSubgroupWarning,
    )


def _warned(message: str, category: type[Warning] = EffmodWarning) -> list[str]:
    warnings.warn(message, category, stacklevel=7)
    return [message]


def _subgroup_notes(analysis: Analysis) -> list[str]:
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
    outside = int((~subgroups.in_scope[subgroups.cells]).sum())
    if outside and subgroups.names:
        notes.append(f"No subgroup holds {counted(outside, 'set')}.")
    by_cell = not analysis.measure.additive and not analysis.measure.shared_scale
    if by_cell and subgroups.n_cells > max(8, analysis.sets.n_sets / 10):
        notes.append(
            f"The subgroups cut the sets into {subgroups.n_cells:,} small cells, each scored on "
            "its own, which costs power. scores='huber' scores them together."
        )
    return notes


def _tie_notes(analysis: Analysis, verdict: Verdict, has_zeros: bool) -> list[str]:
    notes, rows = [], np.arange(len(analysis.sizes))
    if analysis.measure.additive or not len(rows):
        return []
    around = list(verdict.around)
    # An interval that ends at the step, or a fixed τ, hides what lies beyond.
    if len(around) == 1 or (has_zeros and len(around) < 3):
        tau = (around or [verdict.point])[0].tau
        around = analysis.search(1.0, rows, (-np.inf, np.inf)).around(tau)
    if around and jumps(around).max() > _COARSE:
        notes.append(
            "Many differences are tied, so estimates and intervals move in steps. An interval can "
            "shrink to one value, even 0, and still miss a small average effect. "
            "effect='difference' estimates the average."
        )
    if (gap := verdict.statistic - verdict.weakest) >= 0.005:
        notes.append(
            f"{JUMP_NOTE} The critical value is raised by {gap:.2f} to allow for a common effect "
            "that lies inside the jump."
        )
    return notes


def _spread_notes(analysis: Analysis) -> list[str]:
    """Named scores keep R's permutation variance, so say where the sets' own is much larger."""
    measure, sets = analysis.measure, analysis.sets
    if sets.all_pairs or not isinstance(measure, Shift) or measure.empirical or not measure.psi:
        return []
    pooled = MStatistic(
        sets, np.zeros(sets.n_sets, int), np.ones(1, bool), analysis.axis, measure.psi
    )
    ratio = pooled.variance_ratios(pooled.member_scores(estimate(pooled)))[0]
    if ratio < 1 + max(0.15, 3 / sets.n_sets**0.5):
        return []
    return [
        f"The variance between sets is {ratio:.1f} times the permutation variance, as when "
        "treatment widens the spread. p-values are then too small and intervals too short. "
        "scores='auto' and effect='difference' allow for it."
    ]
