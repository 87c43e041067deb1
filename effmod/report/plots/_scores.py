"""The sets' scores, by subgroup."""

from typing import TYPE_CHECKING, Any

import numpy as np

from effmod.data._types import Floats
from effmod.report.plots._canvas import (
    GREY,
    INK,
    SIZE,
    STRONG,
    TINT,
    Canvas,
    Rows,
    one_family,
    padded,
)
from effmod.result._fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Of the scores beyond a whisker, at most this many are drawn, the most extreme among them.
_MAX_OUTLIERS = 40
_THICKNESS = 0.15
_EXCESS = "Mean excess in the event rate, percentage points"


def plot_scores(model: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw box plots of the sets' scores by subgroup, as in Figure B.1 of Fan and Small.

    These are the numbers that the test adds up, at its `tau_`. They show whether a finding rests
    on a few sets, and whether trimming has flattened a subgroup with a large effect. For binary
    outcomes, bars give the shares of the pairs in which only one arm had the event; in larger
    sets, the mean amount by which each arm's rate exceeds the other's.

    Parameters
    ----------
    model : fitted SubmaxTest or SubgroupDiscovery, or one of the `halves_` of a cross-fit
    ax : matplotlib Axes, optional
        Names go outside it, so give its figure ``layout="constrained"``.

    Examples
    --------
    >>> from effmod import SubmaxTest
    >>> test = SubmaxTest(null="no_effect", scores="huber").fit([[1]] * 90, range(90))
    >>> plot_scores(test).get_xlabel()
    'M-score of the difference'
    """
    return draw_scores(Canvas(ax), one_family(model, full=True).fits[0])


def draw_scores(canvas: Canvas, fit: Fit) -> "Axes":
    if fit.names.empty:
        return canvas.message("The tree has no split, so no subgroups were scored.")
    label, analysis = fit.measure.score_axis, fit.analysis
    binary = label is None
    table = fit.outline.iloc[1:] if fit.tree is None else fit.outline.loc[fit.shown]
    groups = [
        fit.crude_differences(node) if binary else fit.set_scores(node)[1] for node in table.index
    ]
    rows, counts = Rows(table["label"], table["depth"]), [f"{len(group):,}" for group in groups]
    ax = canvas.axes(rows.width + 4.6, rows.height + 0.85 + 0.1 * binary)
    drawn = [(y, group) for y, group in zip(rows.y, groups, strict=True) if len(group)]
    if label is None:
        _shares(ax, drawn, "higher" if analysis.sets.events is None else "first")
        name = "Discordant pairs, percent" if fit.analysis.sets.all_pairs else _EXCESS
        ax.set_xlabel(name, size=SIZE)
    else:
        for y, group in drawn:
            _box(ax, y, group)
        values = np.concatenate(groups) if fit.measure.scores_people else fit.set_scores(0)[1]
        ax.set_xlim(padded([0, values.min(initial=0), values.max(initial=0)]))
        ax.set_xlabel(_score_label(fit, label), size=SIZE, usetex=False)
    ax.axvline(0, color=GREY, linestyle="--", linewidth=0.9, zorder=1.5)
    rows.draw(ax)
    rows.column(ax, 0.12, "Sets", counts)
    return ax


def _score_label(fit: Fit, label: str) -> str:
    tau = f"{fit.measure.reported(fit.test.tau) + 0.0:.4g}"
    difference = f"difference minus τ = {tau}" if fit.settings.constant_effect else "difference"
    return label.format(difference=difference, tau=tau, cell="cell" if fit.tree is None else "leaf")


def _box(ax: "Axes", y: float, scores: Floats) -> None:
    """Tukey's box plot. Axes.bxp has no horizontal form that every supported release accepts."""
    first, median, third = np.quantile(scores, [0.25, 0.5, 0.75])
    reach = 1.5 * (third - first)
    inside = (scores >= first - reach) & (scores <= third + reach)
    whiskers = [min(scores[inside].min(), first), max(scores[inside].max(), third)]
    ax.plot(whiskers, [y, y], color=INK, linewidth=0.8, zorder=1, label="_whiskers")
    box: dict[str, Any] = {"color": TINT, "edgecolor": INK, "linewidth": 0.8, "zorder": 1.2}
    ax.barh(y, third - first, _THICKNESS, first, **box)
    across = [y - _THICKNESS / 2, y + _THICKNESS / 2]
    ax.plot([median] * 2, across, color=STRONG, lw=2, solid_capstyle="butt", label="_median")
    outliers = np.unique(scores[~inside])
    if len(outliers) > _MAX_OUTLIERS:
        outliers = outliers[np.linspace(0, len(outliers) - 1, _MAX_OUTLIERS).round().astype(int)]
    ax.plot(outliers, np.full(len(outliers), y), ".", color=GREY, ms=3, label="_outliers")


def _shares(ax: "Axes", drawn: list[tuple[float, Floats]], more: str) -> None:
    from matplotlib.ticker import FuncFormatter

    y, widest = [y for y, _ in drawn], 1.0
    for sign, colour, label in ((-1, "white", f"Controls {more}"), (1, STRONG, f"Treated {more}")):
        # In larger sets, counting would favour the arm with more members, so sizes are averaged.
        shares = np.array([100 * (sign * group).clip(min=0).mean() for _, group in drawn])
        ax.barh(y, sign * shares, _THICKNESS, color=colour, edgecolor=INK, lw=0.8, label=label)
        widest = max(widest, shares.max(initial=0))
    ax.set_xlim(-1.06 * widest, 1.06 * widest)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{abs(share):g}"))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=SIZE)
