"""Plots with a row per subgroup: effects, and scores."""

from typing import TYPE_CHECKING, Any

import numpy as np

from effmod.data._types import Floats
from effmod.report import _format as fmt
from effmod.report import _words as words
from effmod.report._part import Part
from effmod.report.plots._canvas import (
    GREY,
    INK,
    SIZE,
    STRONG,
    TINT,
    Canvas,
    Rows,
    effect_label,
    inches,
    one_family,
    padded,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Of the scores beyond a whisker, at most this many are drawn, the most extreme among them.
_MAX_OUTLIERS = 40
_THICKNESS = 0.15
_EXCESS = "Mean excess in the event rate, percentage points"


def plot_forest(model: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Draw each subgroup's effect and its interval, at the test's own Γ.

    Confirmed subgroups have filled squares. The dashed line is the overall effect, or 0 under
    ``null="no_effect"``. An interval with no end has an arrow.

    Parameters
    ----------
    model : fitted SubmaxTest or SubgroupDiscovery, or one of the `halves_` of a cross-fit
    ax : matplotlib Axes, optional
        Names and figures go outside it, so give its figure ``layout="constrained"``.

    Examples
    --------
    >>> from effmod import SubmaxTest
    >>> test = SubmaxTest().fit([[1, 0], [0, 1]] * 90, [i % 2 + i / 90 for i in range(180)])
    >>> plot_forest(test).get_xlabel()
    'Effect, with 95% interval'
    """
    return draw_forest(Canvas(ax), one_family(model).parts[0])


def draw_forest(canvas: Canvas, part: Part) -> "Axes":
    table, decimals, test = part.rows, words.effect_decimals(part), part.test
    rows, records = Rows(table["label"], table["depth"]), list(table.itertuples())
    figures = [
        f"{fmt.number(r.estimate, decimals)} ({fmt.interval(r.ci_low, r.ci_high, decimals)})"
        if r.n_sets
        else "no sets"
        for r in records
    ]
    verdicts = [words.verdict(part, record) for record in records]
    second = inches(figures) + 0.3
    width = rows.width + 2.8 + second + inches(verdicts, bold=True)
    ax = canvas.axes(width, rows.height + 0.85)

    reference = part.overall["estimate"] if part.constant_effect else 0.0
    ends = table.loc[table["n_sets"] > 0, ["estimate", "ci_low", "ci_high"]].to_numpy(float)
    limits = padded([reference, *ends.ravel()])
    if np.isfinite(reference):
        ax.axvline(reference, color=GREY, linestyle="--", linewidth=0.9, label="_reference")
    for y, record in zip(rows.y, records, strict=True):
        if not record.n_sets:
            continue
        colour, shape = {"confirmed": (STRONG, "s"), "overall": (INK, "D")}.get(
            record.status, (GREY, "o")
        )
        span = np.clip([record.ci_low, record.ci_high], *limits)
        ax.plot(span, [y, y], color=colour, linewidth=1.6, label="_interval")
        for end, true_end, arrow in zip(span, (record.ci_low, record.ci_high), "<>", strict=True):
            if np.isinf(true_end):
                ax.plot(end, y, marker=arrow, color=colour, markersize=5, clip_on=False)
        face = "white" if shape == "o" else colour
        ax.plot(record.estimate, y, shape, color=colour, mfc=face, ms=5.5, label="_estimate")
    rows.draw(ax)
    rows.column(ax, 0.12, "Estimate", figures)
    if len(records) > 1:
        rows.column(ax, second, "Verdict", verdicts, (table["status"] == "confirmed").tolist())
    at = f" at Γ = {fmt.exact(test.settings.gamma)}" if test.settings.gamma > 1 else ""
    label = f"{effect_label(part)}, with {fmt.percent(1 - test.settings.alpha)} interval{at}"
    ax.set_xlabel(label, size=SIZE, usetex=False)
    ax.set_xlim(limits)
    ax.locator_params(axis="x", nbins=6, min_n_ticks=3)
    return ax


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
    return draw_scores(Canvas(ax), one_family(model).parts[0])


def draw_scores(canvas: Canvas, part: Part) -> "Axes":
    if part.test.names.empty:
        return canvas.message("The tree has no split, so no subgroups were scored.")
    binary, table, sets = part.test.scoring.name == "binary", part.outline, part.test.set_scores()
    values = sets["difference" if binary else "score"].to_numpy()
    codes = sets["subgroup"].cat.codes.to_numpy()
    groups = [values[codes == code] for code in range(len(table) - 1)]
    if part.tree is None:
        table = table.iloc[1:]
    else:
        groups.insert(0, values[np.isin(codes, np.flatnonzero(table["depth"] == 1) - 1)])
    rows, counts = Rows(table["label"], table["depth"]), [f"{len(group):,}" for group in groups]
    ax = canvas.axes(rows.width + 4.6, rows.height + 0.85 + 0.1 * binary)
    drawn = [(y, group) for y, group in zip(rows.y, groups, strict=True) if len(group)]
    if binary:
        _shares(ax, drawn)
        name = "Discordant pairs, percent" if part.test.analysis.sets.all_pairs else _EXCESS
        ax.set_xlabel(name, size=SIZE)
    else:
        for y, group in drawn:
            _box(ax, y, group)
        ax.set_xlim(padded([0, values.min(initial=0), values.max(initial=0)]))
        ax.set_xlabel(_score_label(part), size=SIZE, usetex=False)
    ax.axvline(0, color=GREY, linestyle="--", linewidth=0.9, zorder=1.5)
    rows.draw(ax)
    rows.column(ax, 0.12, "Sets", counts)
    return ax


def _score_label(part: Part) -> str:
    psi, of = part.test.scoring.psi, "difference"
    if part.constant_effect:
        of += f" minus τ = {part.test.verdict.point.tau + 0.0:.4g}"
    if psi is None:
        return f"Signed rank of the {of}, within its {'cell' if part.tree is None else 'leaf'}"
    return f"Treated-control {of}" if psi.is_mean else f"M-score of the {of}"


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


def _shares(ax: "Axes", drawn: list[tuple[float, Floats]]) -> None:
    from matplotlib.ticker import FuncFormatter

    y, widest = [y for y, _ in drawn], 1.0
    for sign, colour, label in ((-1, "white", "Controls higher"), (1, STRONG, "Treated higher")):
        # In larger sets, counting would favour the arm with more members, so sizes are averaged.
        shares = np.array([100 * (sign * group).clip(min=0).mean() for _, group in drawn])
        ax.barh(y, sign * shares, _THICKNESS, color=colour, edgecolor=INK, lw=0.8, label=label)
        widest = max(widest, shares.max(initial=0))
    ax.set_xlim(-1.06 * widest, 1.06 * widest)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{abs(share):g}"))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=SIZE)
