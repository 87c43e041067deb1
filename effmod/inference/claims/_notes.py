"""What a reader of the result should know about the data that the test was given."""

import warnings

import numpy as np

from effmod.data._errors import EffmodWarning, SmallSubgroupWarning, counted, some
from effmod.data._types import Bools
from effmod.inference.search._analysis import Analysis
from effmod.inference.search._jumps import jumps
from effmod.inference.search._verdict import Verdict

MIN_INFORMATIVE = 20
# A deviate that jumps this far covers half of a 95% interval in one step.
_COARSE = 2.0
JUMP_NOTE = "Ties make the deviates jump at the best τ."


def fit_notes(analysis: Analysis, verdict: Verdict) -> list[str]:
    """Sentences for the summary. Those that call for a change are also raised as warnings."""
    notes, tau = _subgroup_notes(analysis), verdict.point.tau
    settings, names = analysis.settings, np.array(analysis.subgroups.names, dtype=object)

    def warn(message: str, category: type[Warning] = EffmodWarning) -> None:
        notes.append(message)
        warnings.warn(message, category, stacklevel=5)

    informative = _informative(analysis, tau)
    few = (analysis.subgroups.count(informative) < MIN_INFORMATIVE) & (analysis.sizes > 0)
    if not informative.any():
        notes.append("All the differences are equal, so there is nothing to compare.")
    elif few.any():
        warn(
            f"Under {MIN_INFORMATIVE} informative sets in {some(names[few])}: the normal "
            "approximation is rough there. Use larger subgroups if the finding rests on them.",
            SmallSubgroupWarning,
        )
    if informative.any():
        notes += _tie_notes(analysis, verdict, has_zeros=not informative.all())
    if settings.constant_effect and settings.ci_alpha == 0 and len(settings.sides) == 1:
        warn(
            "A one-sided test of a constant effect cannot reject with ci_alpha=0, as some τ "
            "on the whole line explains any data. Use ci_alpha > 0 or a two-sided test."
        )
    if settings.calibration == "profile" and analysis.slopes is None and len(names):
        reason = analysis.profile_obstacle() or "heavy ties leave no usable slope"
        notes.append(f"The profile calibration gave way to the paper's critical value: {reason}.")
    return notes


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
    psi = analysis.scoring.psi
    by_cell = analysis.scoring.name == "wilcoxon" or (psi and psi.scale in ("interaction", "group"))
    if by_cell and subgroups.n_cells > max(8, analysis.sets.n_sets / 10):
        notes.append(
            f"The subgroups cut the sets into {subgroups.n_cells:,} small cells, each scored on "
            "its own, which costs power. scores='huber' scores them together."
        )
    return notes


def _tie_notes(analysis: Analysis, verdict: Verdict, has_zeros: bool) -> list[str]:
    notes, psi, rows = [], analysis.scoring.psi, np.arange(len(analysis.sizes))
    if analysis.scoring.name == "binary" or (psi and psi.is_mean) or not len(rows):
        return []
    around = list(verdict.around)
    # An interval that ends at the step, or a fixed τ, hides what lies beyond.
    if len(around) == 1 or (has_zeros and len(around) < 3):
        tau = (around or [verdict.point])[0].tau
        around = analysis.search(1.0, rows, (-np.inf, np.inf)).around(tau)
    if around and jumps(around).max() > _COARSE:
        notes.append(
            "Many differences are tied, so estimates and intervals move in steps. An interval can "
            "shrink to one value, even 0, and still miss a small average effect. scores='mean' "
            "estimates the average."
        )
    if (gap := verdict.statistic - verdict.weakest) >= 0.005:
        notes.append(
            f"{JUMP_NOTE} The critical value is raised by {gap:.2f} to allow for a common effect "
            "that lies inside the jump."
        )
    return notes


def _informative(analysis: Analysis, tau: float) -> Bools:
    """The sets whose members still differ once τ is taken from the treated."""
    sets, tolerance = analysis.sets, analysis.axis.tolerance
    tau = 0.0 if analysis.scoring.name == "binary" else tau
    if sets.all_pairs:
        return np.abs(sets.differences() - tau) > tolerance
    starts, adjusted = sets.offsets[:-1], sets.values.copy()
    adjusted[starts] -= np.where(sets.lone_treated, tau, -tau)
    return np.maximum.reduceat(adjusted, starts) - np.minimum.reduceat(adjusted, starts) > tolerance
