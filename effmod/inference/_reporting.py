"""One-line ways from a fitted estimator to `effmod.report`, which is imported only when used."""

import copy
from dataclasses import asdict
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from effmod.report import Summary


def _report() -> ModuleType:
    from effmod import report

    return report


class ReportMixin:
    """The summary, and the plots that suit every test."""

    def _as_fitted(self) -> Any:
        """A copy with the parameters of the fit, whatever `set_params` has done since."""
        fitted = copy.copy(self)
        if analysis := getattr(self, "_analysis", None):
            vars(fitted).update(asdict(analysis.settings))
        return fitted

    def summary(self, gammas: Any = None) -> "Summary":
        """The finding in words, with its tables; see `effmod.report.Summary`.

        `gammas` are the values of Γ to tabulate; by default they bracket the sensitivity value.
        """
        return _report().Summary(self._as_fitted(), gammas)

    def plot_sensitivity(self, gammas: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The p-value bound against Γ; see `effmod.report.plot_sensitivity`."""
        return _report().plot_sensitivity(self._as_fitted(), gammas, ax=ax)

    def plot_amplification(self, gamma: float | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """What Γ means for an unmeasured covariate; see `effmod.report.plot_amplification`."""
        return _report().plot_amplification(self._as_fitted(), gamma, ax=ax)


class SubgroupReportMixin(ReportMixin):
    """Also the plots of one family of subgroups."""

    def plot_forest(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each subgroup's effect and interval; see `effmod.report.plot_forest`."""
        return _report().plot_forest(self._as_fitted(), ax=ax)

    def plot_profile(self, gammas: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The largest deviate against τ; see `effmod.report.plot_profile`."""
        return _report().plot_profile(self._as_fitted(), gammas, ax=ax)

    def plot_scores(self, *, ax: "Axes | None" = None) -> "Axes":
        """The sets' scores by subgroup; see `effmod.report.plot_scores`."""
        return _report().plot_scores(self._as_fitted(), ax=ax)


class TreeReportMixin(SubgroupReportMixin):
    """Also the plot of a tree."""

    def plot_tree(self, *, ax: "Axes | None" = None) -> "Axes":
        """The tree, with confirmed subgroups marked; see `effmod.report.plot_tree`."""
        return _report().plot_tree(self._as_fitted(), ax=ax)
