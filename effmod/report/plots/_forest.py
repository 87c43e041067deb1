"""The forest plot."""

from typing import TYPE_CHECKING, Any

import numpy as np

from effmod.report import _format as fmt
from effmod.report import _words as words
from effmod.report._format import Scale
from effmod.report.plots._canvas import (
    GREY,
    INK,
    LINE,
    SIZE,
    STRONG,
    Canvas,
    Rows,
    effect_axis,
    inches,
    one_family,
)
from effmod.result._fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_forest(model: Any, *, full: bool = False, ax: "Axes | None" = None) -> "Axes":
    """Draw each subgroup's effect and its interval, at the test's own Γ.

    The two sides of a confirmed split have filled squares. The dashed line is the overall effect,
    and the thin one no effect. An interval with no end has an arrow. Ratios have a log axis.

    Parameters
    ----------
    model : fitted SubmaxTest or SubgroupDiscovery, or one of the `halves_` of a cross-fit
    full : bool, default=False
        Also draw the splits that are not confirmed.
    ax : matplotlib Axes, optional
        Names and figures go outside it, so give its figure ``layout="constrained"``.

    Examples
    --------
    >>> from effmod import SubmaxTest
    >>> test = SubmaxTest().fit([[1, 0], [0, 1]] * 90, [i % 2 + i / 90 for i in range(180)])
    >>> plot_forest(test).get_xlabel()
    'Effect, with 95% interval'
    """
    return draw_forest(Canvas(ax), one_family(model, full=full).fits[0])


def draw_forest(canvas: Canvas, fit: Fit) -> "Axes":
    table, scale, gamma = fit.rows, Scale(fit), fit.gamma
    rows, records = Rows(table["label"], table["depth"]), table.to_dict("records")
    figures = [scale.with_interval(r) if r["n_sets"] else "no sets" for r in records]
    values = [fmt.sensitivity(value, [gamma]) for value in table["up_to"]]
    second, heading, folded = inches(figures, bold=True) + 0.3, "Effect up to Γ", words.folded(fit)
    ax = canvas.axes(
        rows.width + 2.8 + second + inches([heading]), rows.height + 0.85 + LINE * len(folded)
    )

    ends = table.loc[table["n_sets"] > 0, ["estimate", "ci_low", "ci_high"]].to_numpy(float)
    limits = effect_axis(ax, [scale.none, *ends.ravel()], scale.is_ratio)
    ax.axvline(scale.none, color=INK, linewidth=0.6, label="_none")
    if limits[0] < (overall := fit.overall["estimate"]) < limits[1]:
        ax.axvline(overall, color=GREY, linestyle="--", linewidth=0.9, label="_reference")
    for y, row in zip(rows.y, table.itertuples(), strict=True):
        if not row.n_sets:
            continue
        colour, shape = (STRONG, "s") if row.apart else (GREY, "o") if row.Index else (INK, "D")
        span = np.clip([row.ci_low, row.ci_high], *limits)
        ax.plot(span, [y, y], color=colour, linewidth=1.6, label="_interval")
        for end, true_end, arrow in zip(span, (row.ci_low, row.ci_high), "<>", strict=True):
            if end != true_end:
                ax.plot(end, y, marker=arrow, color=colour, markersize=5, clip_on=False)
        if limits[0] <= row.estimate <= limits[1]:
            face = "white" if shape == "o" else colour
            ax.plot(row.estimate, y, shape, color=colour, mfc=face, ms=5.5, label="_estimate")
    rows.draw(ax)
    rows.column(ax, 0.12, "Estimate", figures, table["apart"].tolist())
    if not fit.analysis.given.randomized:
        rows.column(ax, second, heading, values)
    at = f" at Γ = {fmt.exact(gamma)}" if gamma > 1 else ""
    ax.set_xlabel(
        "\n".join([f"{fit.measure.heading}, with {scale.percent} interval{at}", *folded]),
        size=SIZE,
        usetex=False,
    )
    return ax
