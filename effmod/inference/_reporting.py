"""One-line ways from a fitted estimator to `effmod.report`, which is imported only when used."""

import copy
from dataclasses import asdict
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

from effmod.data._types import Bools
from effmod.inference._m_statistic import Psi

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from effmod.report import Summary


def _report() -> ModuleType:
    from effmod import report

    return report


class Details(NamedTuple):
    """What a true account of a fitted test needs, beyond its public attributes."""

    all_pairs: bool
    #: The ψ function of M-scores or of the mean.
    psi: Psi | None
    #: Where each subgroup is tested in one direction only, those that are tested upwards.
    raised: Bools | None


def details(test: Any) -> Details:
    analysis = test._analysis
    return Details(analysis.sets.all_pairs, analysis.scoring.psi, analysis.raised)


def searched_interval(test: Any, gamma: float) -> tuple[float, float]:
    """What `tau_interval_` would be at another Γ."""
    return test._analysis.interval(gamma) if test.calibration_ == "bound" else test.tau_interval_


def as_fitted(model: Any) -> Any:
    """A copy with the test's parameters as they were in the fit, whatever was set since.

    Fitting replaces attributes, so the copy also outlasts a refit.
    """
    fitted = copy.copy(model)
    if analysis := getattr(model, "_analysis", None):
        vars(fitted).update(asdict(analysis.settings))
    return fitted


class ReportMixin:
    """The summary, and the plots that suit every test."""

    def summary(self, gammas: Any = None) -> "Summary":
        """The finding in words, with its tables; see `effmod.report.Summary`.

        `gammas` are the values of Γ to tabulate; by default they bracket the sensitivity value.
        """
        return _report().Summary(self, gammas)

    def plot_sensitivity(self, gammas: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The p-value bound against Γ; see `effmod.report.plot_sensitivity`."""
        return _report().plot_sensitivity(self, gammas, ax=ax)

    def plot_amplification(self, gamma: float | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """What Γ means for an unmeasured covariate; see `effmod.report.plot_amplification`."""
        return _report().plot_amplification(self, gamma, ax=ax)


class SubgroupReportMixin(ReportMixin):
    """Also the plots of one family of subgroups."""

    def plot_forest(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each subgroup's effect and interval; see `effmod.report.plot_forest`."""
        return _report().plot_forest(self, ax=ax)

    def plot_profile(self, gammas: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The largest deviate against τ; see `effmod.report.plot_profile`."""
        return _report().plot_profile(self, gammas, ax=ax)

    def plot_scores(self, *, ax: "Axes | None" = None) -> "Axes":
        """The sets' scores by subgroup; see `effmod.report.plot_scores`."""
        return _report().plot_scores(self, ax=ax)


class TreeReportMixin(SubgroupReportMixin):
    """Also the plot of a tree."""

    def plot_tree(self, *, ax: "Axes | None" = None) -> "Axes":
        """The tree, with confirmed subgroups marked; see `effmod.report.plot_tree`."""
        return _report().plot_tree(self, ax=ax)
