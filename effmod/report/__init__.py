"""Summaries, tables, plots and the HTML report."""

from effmod.report._summary import Summary

__all__ = ["Summary"]
