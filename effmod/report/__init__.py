"""Summaries, tables, plots and the HTML report.

The plots that take a fitted estimator are also its methods. Each returns matplotlib axes, but for
`plot_survival`, which returns a figure. Without `ax`, the figure is sized for its contents. Where
there is nothing to draw, the axes say why. A very long name loses its middle.
"""

from effmod.report._summary import Summary
from effmod.report.plots._balance import plot_balance
from effmod.report.plots._bias import plot_amplification, plot_sensitivity
from effmod.report.plots._forest import plot_forest
from effmod.report.plots._profile import plot_profile
from effmod.report.plots._scores import plot_scores
from effmod.report.plots._survival import plot_survival
from effmod.report.plots._tree import plot_tree

__all__ = [
    "Summary",
    "plot_amplification",
    "plot_balance",
    "plot_forest",
    "plot_profile",
    "plot_scores",
    "plot_sensitivity",
    "plot_survival",
    "plot_tree",
]
