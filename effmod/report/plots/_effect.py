"""The effect along a numeric covariate, with its band, the tree's cuts and the people."""

from typing import TYPE_CHECKING

import numpy as np

from effmod.discovery._tree import SubgroupTree
from effmod.report._format import Context, Scale
from effmod.report.plots._bias import legend
from effmod.report.plots._canvas import (
    GREY,
    INK,
    PLAIN,
    RULE,
    SIZE,
    STRONG,
    TINT,
    Canvas,
    effect_axis,
    padded,
    shortened,
)
from effmod.result._fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BARS, _BAR_HEIGHT = 24, 0.14


def draw_effect(
    canvas: Canvas, fit: Fit, name: str, tree: SubgroupTree | None, context: Context
) -> "Axes":
    curve, scale = fit.curve(name), Scale(fit)
    x, alone = curve.index.to_numpy(), curve["alone"].to_numpy()
    estimate, low, high = curve[["estimate", "ci_low", "ci_high"]].to_numpy().T
    ax, band = canvas.axes(3.5, 3.0), f"{scale.percent} band"
    # An endless stretch of the band must not flatten the rest.
    ends = [
        *estimate,
        scale.none,
        *np.quantile(low, [0.1], method="lower"),
        *np.quantile(high, [0.9], method="higher"),
    ]
    bottom, top = effect_axis(ax, ends, scale.is_ratio, "y", room=_BAR_HEIGHT + 0.1)
    low, high = np.clip([low, high], bottom, top)
    label = "_band" if alone.all() else band
    ax.fill_between(x[~alone], low[~alone], high[~alone], color=TINT, linewidth=0, label=label)
    ax.plot(x[~alone], estimate[~alone], color=STRONG, linewidth=1.8)
    ax.vlines(x[alone], low[alone], high[alone], color=STRONG, linewidth=1.2)
    ax.plot(x[alone], estimate[alone], "s", color=STRONG, markersize=4)
    if alone.all():
        ax.set_xticks(x)
    ax.axhline(scale.none, color=INK, linewidth=0.6)
    cuts = {s.threshold for s in (tree.splits if tree else ()) if s and s.column == name}
    for k, cut in enumerate(sorted(filter(np.isfinite, cuts))):
        ax.axvline(cut, color=INK, linestyle="--", linewidth=0.9, label="_cut" if k else "Cut")
    limits = padded([*x, *cuts], 0.04)
    places, counts = fit.distribution(name)
    heights, edges = np.histogram(
        places, min(_BARS, max(2 * len(places) - 1, 1)), limits, weights=counts
    )
    shares = _BAR_HEIGHT * heights / (heights.max() or 1)
    across = ax.get_xaxis_transform()
    ax.bar(
        edges[:-1],
        shares,
        np.diff(edges),
        align="edge",
        transform=across,
        color=RULE,
        edgecolor=GREY,
        linewidth=0.3,
        label="People",
    )
    ax.set(xlim=limits, ylim=(bottom, top))
    ax.set_xlabel(
        "\n".join(shortened(context.descriptions.get(name, name), 44, 2)), size=SIZE, **PLAIN
    )
    ax.set_ylabel(fit.measure.heading, size=SIZE)
    legend(ax, 3)
    return ax
