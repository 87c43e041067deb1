"""Each covariate's best cut at the root of a SubmaxTree."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from effmod.discovery._search import Candidates
from effmod.report import _format as fmt
from effmod.report.plots._bias import legend
from effmod.report.plots._canvas import INK, SIZE, STRONG, Canvas, Rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SHOWN = 12


def draw_candidates(canvas: Canvas, root: Candidates, alpha: float, gammas: list[float]) -> "Axes":
    if not (cuts := root.cuts):
        return canvas.message("No covariate can split the sets, so there are no deviates to draw.")
    chosen = np.argsort([cut.log_tail for cut in cuts], kind="stable")[:_MOST_SHOWN]
    rows = Rows([cuts[j].binned.column.name for j in chosen])
    ax = canvas.axes(rows.width + 4.6, rows.height + 1.2)
    for gamma, marker in zip(gammas, cycle("osD^v")):
        face = STRONG if gamma == gammas[0] else "white"
        deviates = [root.under_bias(cuts[j], gamma).deviate for j in chosen]
        ax.plot(deviates, rows.y, marker, color=STRONG, mfc=face, label=f"Γ = {fmt.exact(gamma)}")
    critical = [cuts[j].distribution.isf(alpha) for j in chosen]
    ax.plot(critical, rows.y, "|", color=INK, markersize=13, label="Critical value")
    rows.draw(ax)
    ax.set_xlim(left=0)
    ax.set_xlabel("Largest deviate among the covariate's cuts", size=SIZE)
    legend(ax)
    return ax
