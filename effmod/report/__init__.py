"""Summaries, tables, plots and the HTML report."""

from effmod.report._plot_balance import plot_balance
from effmod.report._plot_bias import plot_amplification, plot_sensitivity
from effmod.report._plot_profile import plot_profile
from effmod.report._plot_subgroups import plot_forest, plot_scores
from effmod.report._plot_tree import plot_tree
from effmod.report._summary import Summary

__all__ = [
    "Summary",
    "plot_amplification",
    "plot_balance",
    "plot_forest",
    "plot_profile",
    "plot_scores",
    "plot_sensitivity",
    "plot_tree",
]
