"""What every estimator does with its result: keep it, summarise it and plot it."""

from typing import TYPE_CHECKING, Any

import pandas as pd
from sklearn.utils.validation import check_is_fitted

from effmod import report
from effmod.inference.claims._tested import Tested
from effmod.inference.search._settings import checked_gamma, checked_gammas
from effmod.report._cautions import overall_cautions
from effmod.report._result import Result, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def keep(model: Any, result: Result) -> None:
    """End a fit: store the result, and set the attributes that all the estimators have."""
    model._result, model.n_sets_, model.notes_ = (
        result,
        result.n_sets,
        [*result.notes, *overall_cautions(result)],
    )
    model.pvalue_, model.reject_ = result.pvalue, result.reject
    model.effect_ = result.test.measure.effect


class ReportMixin:
    """The summary, and the plots that suit every test."""

    _result: Result
    pvalue_: float
    reject_: bool

    def __effmod_result__(self) -> Result:
        check_is_fitted(self, "pvalue_")
        return self._result

    def summary(self, gammas: Any = None, *, full: bool = False) -> report.Summary:
        """The finding in words, with its tables; see `effmod.report.Summary`.

        `gammas` are the values of Γ to tabulate; by default they bracket the sensitivity value.
        With `full`, the splits that are not confirmed are shown too.
        """
        return report.Summary(self, gammas, full=full)

    def scan(self, gammas: Any) -> pd.DataFrame:
        """The test at each Γ, without refitting.

        Returns
        -------
        DataFrame
            Indexed by `gamma`, with `statistic`, `critical_value`, `pvalue`, `reject` and `tau`.
            A cross-fit gives the merged `pvalue` and `reject`, and the deciding half's others.
        """
        return result_of(self).scan_at(checked_gammas(gammas))

    def sensitivity_value(self) -> float:
        """The largest Γ that still rejects, to 1e-4; NaN if Γ = 1 does not reject."""
        return result_of(self).sensitivity_value

    def plot_sensitivity(self, gammas: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The p-value bound against Γ; see `effmod.report.plot_sensitivity`."""
        return report.plot_sensitivity(self, gammas, ax=ax)

    def plot_amplification(self, gamma: float | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """What Γ means for an unmeasured covariate; see `effmod.report.plot_amplification`."""
        return report.plot_amplification(self, gamma, ax=ax)


class SubgroupReportMixin(ReportMixin):
    """Also the table and the plots of one family of subgroups."""

    def _fitted(self, gamma: float | None = None) -> tuple[Tested, float]:
        test = result_of(self).test
        return test, checked_gamma(test.settings.gamma if gamma is None else gamma)

    def subgroup_table(self, gamma: float | None = None) -> pd.DataFrame:
        """Each subgroup's effect, and whether it departs from the null. Discovery uses the holdout.

        Returns
        -------
        DataFrame
            A row per subgroup, with the columns:

            - `n_sets`, and `estimate`: the effect without hidden bias. At Γ it lies from
              `estimate_low` to `estimate_high`.
            - `ci_low`, `ci_high`: the two-sided 1 - alpha interval at Γ.
            - `deviate`: the subgroup's part in the overall statistic, at its minimising τ.
            - `reject`: the subgroup's own effect differs from the overall one (under
              ``null="no_effect"``, from none), with no allowance for looking at others;
              `sensitivity_value` is the largest Γ at which it does. `reject_familywise` allows
              for all the subgroups. Under a constant effect these need ``ci_alpha > 0``.
            - `treated_rate`, `control_rate`, `odds_ratio`: where 0/1 outcomes were given.
            - `effect_sensitivity_value`: the largest Γ at which the subgroup still shows an
              effect, allowing for all the subgroups.
        """
        test, chosen = self._fitted(gamma)
        return test.table.copy() if gamma is None else test.table_at(chosen)

    def plot_forest(self, *, full: bool = False, ax: "Axes | None" = None) -> "Axes":
        """Each subgroup's effect and interval; see `effmod.report.plot_forest`."""
        return report.plot_forest(self, full=full, ax=ax)

    def plot_profile(self, gammas: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The largest deviate against τ; see `effmod.report.plot_profile`."""
        return report.plot_profile(self, gammas, ax=ax)

    def plot_scores(self, *, ax: "Axes | None" = None) -> "Axes":
        """The sets' scores by subgroup; see `effmod.report.plot_scores`."""
        return report.plot_scores(self, ax=ax)

    def plot_survival(self, *, full: bool = False) -> "Figure":
        """Kaplan-Meier curves by treatment; see `effmod.report.plot_survival`."""
        return report.plot_survival(self, full=full)


class TreeReportMixin(SubgroupReportMixin):
    """Also the splits and the plot of a tree."""

    def split_table(self, gamma: float | None = None) -> pd.DataFrame:
        """How much the effect differs across each split, allowing for all the splits.

        Returns
        -------
        DataFrame
            A row per split, in the tree's order, with the columns:

            - `covariate`, and the subgroups `first` and `second` that the split makes.
            - `estimate`: the second's effect less the first's, or for a ratio over it.
            - `ci_low`, `ci_high`, `pvalue`: at Γ. The intervals cover together.
            - `sensitivity_value`: the largest Γ at which the split is confirmed.
            - `confirmed`: the overall test rejected, and `pvalue` is at most alpha.
        """
        test, gamma = self._fitted(gamma)
        return test.splits.table(gamma, test.verdict.reject)

    def plot_tree(self, *, full: bool = False, ax: "Axes | None" = None) -> "Axes":
        """The tree, with its findings marked; see `effmod.report.plot_tree`."""
        return report.plot_tree(self, full=full, ax=ax)
