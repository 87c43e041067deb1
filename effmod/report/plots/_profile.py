"""The largest deviate as a function of the common effect."""

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from effmod.data._types import Floats
from effmod.report import _format as fmt
from effmod.report.plots._bias import legend
from effmod.report.plots._candidates import draw_candidates
from effmod.report.plots._canvas import (
    GREY,
    INK,
    PLAIN,
    SIZE,
    STRONG,
    Canvas,
    effect_axis,
    one_family,
    padded,
)
from effmod.result._fit import Fit
from effmod.result._result import Result, bracket, chosen_gammas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 50
_COLOURS = [STRONG, "#b5541c", "#2e7d5b", "#6a4c93", GREY]
_DASHES = ["-", (0, (5, 1.5)), (0, (4, 1.3, 1, 1.3)), (0, (1, 1.2))]
# Critical values closer than this cannot be told apart on the page.
_SAME = 0.02


def plot_profile(model: Any, gammas: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the largest deviate against the common effect τ, for several values of Γ.

    This is Figure 3 of Lee, Small and Dominici. The test rejects at a Γ whose curve stays above
    the critical value wherever τ is searched; elsewhere the curve is faint. A dot marks the
    statistic, and is filled if the test rejects. Under ``null="no_effect"`` only τ = 0 is tested.
    A `SubmaxTree` has no search over τ, so its plot has each covariate's best deviate at the root.

    Parameters
    ----------
    model : fitted SubmaxTest or SubgroupDiscovery, or one of the `halves_` of a cross-fit
    gammas : array-like, optional
        By default, a few round values from 1 to just past the sensitivity value.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> from effmod import SubmaxTest
    >>> test = SubmaxTest().fit([[1, 0], [0, 1]] * 90, [i % 2 + i / 90 for i in range(180)])
    >>> plot_profile(test, [1, 1.5]).get_legend_handles_labels()[1]
    ['Γ = 1', 'Γ = 1.5', 'Critical value 2.25']
    """
    result = one_family(model)
    chosen = None if gammas is None else chosen_gammas(gammas)
    return draw_profile(Canvas(ax), result, result.reported[0], chosen)


def draw_profile(
    canvas: Canvas, result: Result, fit: Fit, gammas: list[float] | None = None
) -> "Axes":
    if fit.root:
        return draw_candidates(canvas, fit.root, fit.settings.alpha, gammas or [fit.gamma])
    if not len(fit.names):
        return canvas.message("The tree has no split, so there are no deviates to draw.")
    gammas = gammas or bracket(result.sensitivity_value, [result.settings.gamma], steps=2)
    scan, intervals = fit.scan(gammas), [fit.analysis.interval(gamma) for gamma in gammas]
    reported = fit.measure.reported
    scan["tau"] = _as_tau(fit, scan["tau"])
    window, critical = _window(fit, scan["tau"].tolist(), intervals), scan["critical_value"]
    shared = np.ptp(critical) < _SAME

    ax, lowest = canvas.axes(height=4), 0.0
    for row, (low, high), colour, dashes in zip(
        scan.itertuples(), intervals, cycle(_COLOURS), cycle(_DASHES)
    ):
        marks = np.clip([row.tau, low, high], *window)
        taus = np.union1d(np.linspace(*window, _POINTS if fit.n_sets < 20_000 else 20), marks)
        curve = fit.analysis.largest_deviates(taus, row.Index)
        searched = ((low <= taus) & (taus <= high)) | (not fit.settings.constant_effect)
        if not searched.all():
            ax.plot(
                reported(taus), curve, color=colour, linestyle=dashes, linewidth=0.8, alpha=0.45
            )
        label = f"Γ = {fmt.exact(row.Index)}"
        ax.plot(
            reported(taus[searched]), curve[searched], color=colour, ls=dashes, lw=1.8, label=label
        )
        face = colour if row.reject else "white"
        (dot,) = ax.plot(
            reported(row.tau), row.statistic, "o", color=colour, mfc=face, label="_statistic"
        )
        dot.set(zorder=3, clip_on=False, in_layout=False)
        if not shared:
            ax.axhline(row.critical_value, color=colour, linestyle=dashes, linewidth=0.8)
        lowest = min(lowest, row.statistic)
    if shared:
        label = f"Critical value {critical.iloc[0]:.2f}"
        ax.axhline(critical.iloc[0], color=INK, linewidth=0.9, label=label)
    else:
        ax.plot([], [], color=INK, linewidth=0.8, label="Critical values (level lines)")
    if not fit.settings.constant_effect:
        ax.axvline(reported(0), color=GREY, linewidth=0.6, zorder=1)
    highest = max(scan["statistic"].max(), critical.max(), 1.0)
    if fit.measure.is_ratio:
        effect_axis(ax, np.exp(window), True)
    ax.set(xlim=reported(np.array(window)), ylim=(1.2 * lowest - 0.03 * highest, 1.6 * highest))
    ax.set_xlabel(f"Common {fit.measure.heading.lower()} τ", size=SIZE, **PLAIN)
    either = fit.settings.alternative == "two-sided" and fit.analysis.raised is None
    name = "Largest absolute deviate" if either else "Largest deviate in the tested direction"
    ax.set_ylabel(name, size=SIZE)
    legend(ax)
    return ax


def _as_tau(fit: Fit, effects: Any) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(effects) if fit.measure.is_ratio else np.asarray(effects)


def _window(fit: Fit, minima: list[float], intervals: list[Any]) -> tuple[float, float]:
    """The range of τ to show: the minima, and the searched intervals or the likely effects."""
    widest = fit.measure.widest
    low, high, middle = _as_tau(fit, [fit.overall[k] for k in ("ci_low", "ci_high", "estimate")])
    ends = [end for interval in intervals for end in interval if abs(end) < widest]
    if len(set(ends)) < 2:
        # Python floats, as the ends may both be infinite.
        reach = float(high) - float(low)
        ends += [float(low) - reach, float(high) + reach, middle]
    first, last = padded([*minima, *ends], 0.12)
    return max(first, -widest), min(last, widest)
