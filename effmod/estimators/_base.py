"""What the estimators share: keeping a result, and handing out its tables, summary and plots."""

import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from effmod import report
from effmod.data._covariates import Table, as_table, column_names
from effmod.data._design import DESIGN
from effmod.data._errors import InputError, Note, counted
from effmod.data._guesses import undeclared_in
from effmod.data._set_level import MIXED, set_level_by_label
from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints
from effmod.discovery._tree import (
    NodeTransformer,
    SubgroupTree,
    check_levels,
    input_names,
    marks_output,
    route,
)
from effmod.estimators._sample import Sample
from effmod.inference._decision import checked_gamma, checked_gammas
from effmod.inference.measures._choice import Chooser
from effmod.result._fit import Fit
from effmod.result._notes import cautions
from effmod.result._result import Result, result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: A cross-fit has a family of subgroups for each half, so it leaves these methods to its `halves_`.
_of_one_family = available_if(lambda model: not hasattr(model, "n_repeats"))


class ReportMixin:
    """The methods that read the result."""

    _result: Result
    pvalue_: float
    reject_: bool

    def __effmod_result__(self) -> Result:
        check_is_fitted(self, "pvalue_")
        return self._result

    def _chooser(self) -> Chooser:
        """What chooses the measure, once all the settings have been checked."""
        raise NotImplementedError

    def _check_size(self, table: Table, sample: Sample) -> None:
        """Refuse a sample that is too small, where the fit itself would not."""

    def _fit_sample(self, table: Table, y: Any, sample: Sample) -> Self:
        """The rest of `fit`, once the sets have been read and adjusted."""
        raise NotImplementedError

    def _keep(self, result: Result) -> None:
        """End a fit: store the result, and set the attributes that all the estimators have."""
        self._result, self.n_sets_ = result, result.n_sets
        self.notes_ = [*result.notes, *cautions(result, subgroups=False)]
        self.pvalue_, self.reject_ = result.pvalue, result.reject
        self.effect_ = result.deciding.measure.effect

    def _notice(self, table: Table, sets: MatchedSets) -> None:
        """Add cautions for sites, weights or codes that the covariates show and no one declared."""
        frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table, copy=False)
        frame = frame.set_axis(column_names(table), axis=1)
        if notes := undeclared_in(frame, sets, self._result.confirmed_features):
            self._keep(replace(self._result, undeclared=tuple(notes)))

    def _fit_at(self, gamma: float | None = None) -> tuple[Fit, float]:
        fit = result_of(self).deciding
        return fit, checked_gamma(fit.gamma if gamma is None else gamma)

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

    @_of_one_family
    def subgroup_table(self, gamma: float | None = None) -> pd.DataFrame:
        """Each subgroup's effect, and whether it departs from the null. Discovery uses the holdout.

        Returns
        -------
        DataFrame
            A row per subgroup, with the columns:

            - `n_sets`, and `estimate`: the effect without hidden bias. At Γ it lies from
              `estimate_low` to `estimate_high`.
            - `ci_low`, `ci_high`: the two-sided 1 - alpha interval at Γ.
            - `deviate`: the subgroup's standardised sum of scores, at the common effect that makes
              the largest of them least. The largest is the overall statistic, except in a
              `SubmaxTree`, whose statistic is that of the root's best cut.
            - `reject`: the subgroup's own effect differs from the overall one (under
              ``null="no_effect"``, from none), with no allowance for looking at others;
              ``sensitivity_value`` is the largest Γ at which it does. `reject_familywise` allows
              for all the subgroups. Under a constant effect these need ``ci_alpha > 0``.
            - `treated_rate`, `control_rate`, `odds_ratio`: where 0/1 outcomes were given.
            - `effect_sensitivity_value`: the largest Γ at which the subgroup still shows an
              effect, allowing for all the subgroups.
            - `n_treated`, `n_control`: the people in each arm; and for 0/1 or censored outcomes
              their events, `events_treated` and `events_control`.
        """
        fit, chosen = self._fit_at(gamma)
        return fit.table.copy() if gamma is None else fit.table_at(chosen)

    @_of_one_family
    def overall_effect(self, gamma: float | None = None) -> pd.Series:
        """The estimates and the interval of `subgroup_table`, for all the tested sets."""
        fit, gamma = self._fit_at(gamma)
        return pd.Series(fit.effect(0, gamma), name="overall", dtype=float)

    @_of_one_family
    def plot_forest(self, *, full: bool = False, ax: "Axes | None" = None) -> "Axes":
        """Each subgroup's effect and interval; see `effmod.report.plot_forest`."""
        return report.plot_forest(self, full=full, ax=ax)

    @_of_one_family
    def plot_profile(self, gammas: Any = None, *, ax: "Axes | None" = None) -> "Axes":
        """The largest deviate against τ; see `effmod.report.plot_profile`."""
        return report.plot_profile(self, gammas, ax=ax)

    @_of_one_family
    def plot_scores(self, *, ax: "Axes | None" = None) -> "Axes":
        """The sets' scores by subgroup; see `effmod.report.plot_scores`."""
        return report.plot_scores(self, ax=ax)

    @_of_one_family
    def plot_survival(self, *, full: bool = False) -> "Figure":
        """Kaplan-Meier curves by treatment; see `effmod.report.plot_survival`."""
        return report.plot_survival(self, full=full)


@marks_output
class TreeModel(ReportMixin, NodeTransformer):
    """An estimator that ends in one tested tree."""

    __metadata_request__fit: ClassVar = dict.fromkeys(
        ["treatment", "matched_set", "event", *DESIGN], True
    )

    #: The steps of a pipeline that lead to the tree's columns, and those columns' names if the
    #: tree finds them by position.
    _transformers: tuple[Any, ...] = ()
    _tree_inputs: list[str] | None = None

    def fit_transform(
        self,
        X: Any,
        y: Any = None,
        *,
        treatment: Any = None,
        matched_set: Any = None,
        event: Any = None,
        cluster: Any = None,
        sampling_weight: Any = None,
        exposure: Any = None,
    ) -> Any:
        """`fit`, then `transform` with the same set labels."""
        design = {"cluster": cluster, "sampling_weight": sampling_weight, "exposure": exposure}
        # A subclass may have a fit that takes no design.
        given = {name: value for name, value in design.items() if value is not None}
        self.fit(X, y, treatment=treatment, matched_set=matched_set, **given | {"event": event})
        return self.transform(X, matched_set)

    def apply(self, X: Any, matched_set: Any = None) -> Ints:
        """Each row's leaf, as its position in ``tree_.nodes``; see `SubgroupTree.apply`."""
        check_is_fitted(self, "tree_")
        table, names = as_table(X), input_names(self)
        validate_data(self, table, reset=False, skip_check_array=True)
        tree, steps = self._result.deciding.tree, self._transformers
        assert tree is not None
        if not steps:
            return route(tree, table, self._tree_inputs or names, matched_set)
        set_of_row: Any = slice(None)
        if matched_set is not None and not tree.of_people:
            table, set_of_row = set_level_by_label(table, names, matched_set)
        return route(tree, *tree_inputs(table, steps, self._tree_inputs))[set_of_row]

    def predict(self, X: Any, matched_set: Any = None) -> Floats:
        """The effect in each row's leaf, as `subgroup_table` estimates it.

        A leaf with no estimate takes that of the nearest node above it that has one. The
        arguments are those of `apply`. A factor with several levels, of which the tree knows none,
        is an error; some unknown levels get a warning.
        """
        leaves = self.apply(X, matched_set)
        fit, table = self._result.deciding, as_table(X)
        if fit.tree is not None and not self._transformers:
            check_levels(fit.tree, table, self._tree_inputs or input_names(self))
        return fit.leaf_effects(leaves)

    def split_table(self, gamma: float | None = None) -> pd.DataFrame:
        """How much the effect differs across each split, allowing for all the splits.

        Returns
        -------
        DataFrame
            A row per split, in the tree's order, with the columns:

            - `covariate`, and the subgroups `first` and `second` that the split makes.
            - `estimate`: the second's effect less the first's, or for a ratio over it.
            - `ci_low`, `ci_high`, `pvalue`: at Γ. The intervals cover together.
            - ``sensitivity_value``: the largest Γ at which the split is confirmed.
            - `confirmed`: the overall test rejected, and `pvalue` is at most alpha.
        """
        fit, gamma = self._fit_at(gamma)
        return fit.splits.table(gamma, fit.reject)

    def plot_tree(self, *, full: bool = False, ax: "Axes | None" = None) -> "Axes":
        """The tree, with its findings marked; see `effmod.report.plot_tree`."""
        return report.plot_tree(self, full=full, ax=ax)


def tree_inputs(
    table: Table, transformers: Sequence[Any], names: list[str] | None
) -> tuple[Table, list[str]]:
    """The table that a tree reads at the end of a pipeline, with its column names."""
    for transformer in transformers:
        table = as_table(transformer.transform(table))
    if names is not None and table.shape[1] != len(names):
        raise InputError(
            f"X has {counted(table.shape[1], 'column')}, but the discoverer was fitted on "
            f"{len(names)}. Pass the same columns."
        )
    return table, names or column_names(table)


def rule_notes(tree: SubgroupTree, seen: str) -> list[Note]:
    """What a reader must know to read the rules of a tree that was grown on what was `seen`."""
    notes = []
    for column in tree.columns:
        if column.has_other_levels:
            notes.append(
                f"Levels of {column.name!r} that were rare or unseen in {seen} go to "
                "the subgroups whose rule says 'not in' or '≠'."
            )
        if MIXED in column.levels:
            notes.append(f"{MIXED} stands for the sets whose members differ on {column.name!r}.")
    return list(map(Note, notes))


def as_code(name: str, arguments: dict[str, str]) -> str:
    lines = "".join(f"{key}={value},\n" for key, value in arguments.items())
    return f"{name}(\n{textwrap.indent(lines, '    ')})"
