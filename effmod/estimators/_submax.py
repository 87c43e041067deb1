"""The submax test as an estimator."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from effmod.data._covariates import as_table
from effmod.data._errors import InputError, counted
from effmod.data._honesty import marked_dishonest, was_seen
from effmod.data._membership import set_membership, subgroup_columns
from effmod.data._names import find_column
from effmod.data._sets import matched_sets
from effmod.data._types import Bools
from effmod.estimators._account import code_of_test
from effmod.estimators._m_scores import MScores, checked_psi
from effmod.estimators._prepared import Prepared, check_adjustable, refuse_outcomes
from effmod.estimators._reporting import SubgroupReportMixin, keep
from effmod.inference.claims._contrast import CONTRAST_COLUMNS
from effmod.inference.claims._notes import fit_notes
from effmod.inference.claims._splits import Comparison, Splits, planned_comparisons
from effmod.inference.claims._tested import Tested
from effmod.inference.claims._truncated_product import combined_cells
from effmod.inference.effects._bounds import correlation, signed_deviates
from effmod.inference.effects._choice import Choice
from effmod.inference.effects._shift import Shift
from effmod.inference.search._analysis import Analysis
from effmod.inference.search._settings import Settings, as_list, checked_gammas
from effmod.inference.search._subgroups import Subgroups
from effmod.report._part import Part
from effmod.report._result import Result


class SubmaxTest(SubgroupReportMixin, BaseEstimator):
    """Test subgroups jointly by their largest deviate, allowing for hidden bias.

    The subgroups must be chosen without looking at these outcomes. To find them in the data,
    use :class:`SubgroupDiscovery`.

    Parameters
    ----------
    null : {"constant_effect", "no_effect"}, default="constant_effect"
        That the effect τ is the same for everyone, whatever it is; or that it is 0.
    alternative : {"two-sided", "greater", "less"}, default="two-sided"
        Which way some subgroup's effect departs from the null.
    effect : str, default="auto"
        The scale on which effects are compared: "shift", the papers' typical shift; "difference",
        of averages; "ratio", of means; "odds_ratio"; "hazard_ratio"; or "restricted_mean". "auto"
        is the hazard ratio with `event`; the difference for counts, short scales, many zeros, and
        0/1 outcomes with a baseline; and otherwise the shift.
    horizon : float, optional
        For "restricted_mean", the time up to which survival is averaged.
    scores : str or MScores, default="auto"
        For the shift: "wilcoxon", "huber", "group_huber", "mean" or "binary". "auto" is binary for
        outcomes with two values, else Wilcoxon for pairs and Huber for larger sets.
    gamma : float, default=1.0
        Γ: hidden bias may make matched people's odds of treatment differ by this factor.
    alpha : float, default=0.05
        The total level.
    ci_alpha : float, default=0.001
        The part of `alpha` spent on an interval for τ (the paper's γ). With 0, the whole line
        is searched, and no claims about single subgroups are made.
    calibration : {"bound", "profile"}, default="bound"
        "bound" is the paper's critical value, taken as if τ were known. "profile" allows for
        the search over τ and is more powerful; it is effmod's own large-sample extension.

    Attributes
    ----------
    statistic_ : float
        The largest deviate in the tested direction, minimised over τ.
    critical_value_ : float
        κ, the value that the statistic must reach.
    pvalue_ : float
        The upper bound on the p-value, including any `ci_alpha` spent.
    reject_ : bool
    deviates_ : Series
        By subgroup, at `tau_`. Negative means a smaller effect.
    correlation_, comparison_matrix_ : DataFrame
        The deviates' correlation, and the cells that make up each subgroup.
    tau_ : float
        The minimising effect. Here and everywhere, a ratio is given as a ratio.
    tau_interval_ : tuple of float
        The interval searched.
    effect_, scores_, calibration_ : str
        The measure, the scores and the calibration that were used.
    n_sets_ : int
    notes_ : list of str
        What was left out or is worth knowing; the summary prints them.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> rng = np.random.default_rng(0)
    >>> old = rng.random(600) < 0.5
    >>> differences = rng.normal(0.8 * old)
    >>> test = SubmaxTest().fit(pd.DataFrame({"old": old, "young": ~old}), differences)
    >>> test.reject_
    True
    >>> test.scan([1, 3])["reject"].tolist()
    [True, False]
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(
        ["treatment", "matched_set", "baseline", "event"], True
    )

    def __init__(
        self,
        *,
        null: str = "constant_effect",
        alternative: str = "two-sided",
        effect: str = "auto",
        horizon: float | None = None,
        scores: Any = "auto",
        gamma: float = 1.0,
        alpha: float = 0.05,
        ci_alpha: float = 0.001,
        calibration: str = "bound",
    ) -> None:
        self.null = null
        self.alternative = alternative
        self.effect = effect
        self.horizon = horizon
        self.scores = scores
        self.gamma = gamma
        self.alpha = alpha
        self.ci_alpha = ci_alpha
        self.calibration = calibration

    def fit(
        self,
        X: Any,
        y: Any,
        *,
        treatment: Any = None,
        matched_set: Any = None,
        baseline: Any = None,
        event: Any = None,
    ) -> Self:
        """Run the test.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_subgroups)
            A 0/1 column per subgroup. With a row per person, a set is in a subgroup only if
            all its members are.
        y : array-like
            With a row per set: treated-minus-control differences, or 2-D outcomes with the
            treated first, padded with NaN. With a row per person: outcomes.
        treatment, matched_set : array-like of shape (n_rows,), optional
            Give both for a row per person. A missing set label means unmatched.
        baseline : array-like, shaped like y, optional
            Each outcome as predicted without treatment, as from `predict_baseline`, to adjust for
            inexact matches. It must not have been fitted to the set's own outcomes.
        event : array-like, shaped like y, optional
            Where y holds times: true or 1 where the event was seen, and 0 for censoring.
        """
        choice = choice_of(self)
        table, _ = subgroup_columns(X)
        sets = matched_sets(table, y, treatment, matched_set, baseline=baseline, event=event)
        adjusted = sets.baseline is not None
        measure = choice.measure(sets, adjusted)
        if adjusted:
            check_adjustable(measure, "baseline")
        return fit_planned(self, X, Prepared(sets, measure, choice, "given" if adjusted else None))

    def profile(self, taus: Any, gamma: float | None = None) -> pd.DataFrame:
        """The deviates under a constant effect of each τ: a row per τ, a column per subgroup."""
        test, gamma = self._fitted(gamma)
        inner = values = np.array(as_list(taus), dtype=float)
        if test.measure.is_ratio:
            inner = np.log(values, out=np.full(len(values), np.nan), where=values > 0)
        if not (np.isfinite(inner) & (np.abs(inner) <= test.measure.widest)).all():
            raise InputError(
                "taus must be finite numbers: risk differences within -1 and 1, and ratios above 0."
            )
        deviates = test.analysis.profile(inner, gamma)
        return pd.DataFrame(deviates, index=pd.Index(values, name="tau"), columns=test.names)

    def overall_effect(self, gamma: float | None = None) -> pd.Series:
        """The estimates and the interval of `subgroup_table`, for all the tested sets."""
        test, gamma = self._fitted(gamma)
        return pd.Series(test.effect(None, gamma), name="overall", dtype=float)

    def contrast(self, first: str, second: str, gamma: float | None = None) -> pd.Series:
        """Compare the effects in two subgroups that share no set, with no allowance for others.

        Returns
        -------
        Series
            `estimate` is the second's effect less the first's, or for a ratio over it. `ci_low`,
            `ci_high` and the two-sided `pvalue` allow for Γ, with the biases in the two subgroups
            opposed. `sensitivity_value` is the largest Γ at which the interval excludes equality.

        Examples
        --------
        >>> import pandas as pd
        >>> X = pd.DataFrame({"young": [1, 0] * 90, "old": [0, 1] * 90})
        >>> test = SubmaxTest(effect="difference").fit(X, [0, 3, 1, 2, 2, 4] * 30)
        >>> float(test.contrast("young", "old")["estimate"])
        2.0
        """
        test, gamma = self._fitted(gamma)
        names = test.analysis.subgroups.names
        rows = [
            names.index(n if n in names else str(find_column(n, names, "subgroup")))
            for n in (first, second)
        ]
        if test.analysis.subgroups.comparisons[rows].all(axis=0).any():
            raise InputError(
                f"{first!r} and {second!r} share sets. A contrast needs two subgroups that do not."
            )
        table = Splits(test.groups, [Comparison(None, *rows)]).table(gamma, reject=True)
        return table[CONTRAST_COLUMNS].iloc[0].rename(f"{names[rows[1]]} against {names[rows[0]]}")

    def set_scores(self) -> pd.DataFrame:
        """The `difference` and the `score` at `tau_` of each set, once per `subgroup` it is in."""
        return self._fitted()[0].set_scores()

    def closed_test(self, gamma: float | None = None) -> pd.DataFrame:
        """Say in which subgroups there is an effect, with familywise error at most alpha.

        For ``null="no_effect"``. A subgroup is rejected if every intersection with it is.

        Returns
        -------
        DataFrame
            A row per subgroup, with `reject` and `adjusted_pvalue`.
        """
        test, gamma = self._fitted(gamma)
        return test.closed(gamma)

    def truncated_product_test(self, gammas: Any = None, truncation: float = 0.2) -> pd.DataFrame:
        """Test for no effect in each cell (leaf), and combine the bounds on their p-values.

        The null here is always no effect; the direction is the estimator's `alternative`. A
        two-sided test combines each side on its own and doubles the smaller result.

        Returns
        -------
        DataFrame
            A row per Γ, with a column per cell and the combined `pvalue` last.
        """
        test, gamma = self._fitted()
        values = checked_gammas(gamma if gammas is None else gammas)
        return combined_cells(test.analysis, values, truncation)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.multi_output = True
        tags.input_tags.sparse = True
        return tags


def settings_of(test: Any) -> Settings:
    """The test's settings, checked."""
    if not isinstance(test, SubmaxTest):
        raise InputError(f"test must be a SubmaxTest; got {test!r}.")
    return Settings(
        test.null, test.alternative, test.gamma, test.alpha, test.ci_alpha, test.calibration
    )


def choice_of(test: SubmaxTest) -> Choice:
    """The measure that the test asks for, with all its settings checked."""
    no_effect, scores = not settings_of(test).constant_effect, test.scores
    if isinstance(scores, MScores):
        scores = Shift(repr(scores), checked_psi(scores))
    return Choice(test.effect, scores, test.horizon, no_effect)


def fit_planned(test: Any, X: Any, prepared: Prepared) -> Any:
    """Fit a SubmaxTest on subgroup columns."""
    (table, names), sets = subgroup_columns(X), prepared.sets
    if sets.events is not None:
        refuse_outcomes(as_table(table), sets)
    members, n_inexact = set_membership(table, names, sets)
    validate_data(test, table, skip_check_array=True)
    if was_seen(sets, table):
        sets = marked_dishonest(sets)
    if n_inexact:
        note = (
            f"In {counted(n_inexact, 'set')} the members differ on a subgroup; a set counts "
            "only in the subgroups that hold all its members."
        )
        sets = replace(sets, notes=(*sets.notes, note))
    subgroups = Subgroups.of(members, names)
    prepared = replace(prepared, sets=sets, inexact=prepared.inexact or n_inexact > 0)
    return fit_on_sets(test, prepared, subgroups, planned_comparisons(subgroups))


def fit_on_sets(
    test: Any,
    prepared: Prepared,
    subgroups: Subgroups,
    comparisons: tuple[Comparison, ...],
    raised: Bools | None = None,
) -> Any:
    """Fit a SubmaxTest on prepared sets, and return it. There may be no subgroups.

    `raised` marks the subgroups that other data put above the rest. The profile calibration
    then tests each subgroup in that one direction.
    """
    settings, measure, sets = settings_of(test), prepared.measure, prepared.sets
    analysis = Analysis.of(measure.prepare(sets), subgroups, measure, settings, raised)
    tested = Tested(analysis, sets, comparisons)
    verdict, point, index = tested.verdict, tested.verdict.point, tested.names
    notes = (*analysis.sets.notes, *fit_notes(analysis, verdict))
    part = Part(tested, prepared.matches(subgroups), notes=notes)
    keep(test, Result((part,), sets.n_sets, notes, code_of_test(settings, measure)))
    test.scores_, test.calibration_ = measure.scores, tested.calibration
    test.statistic_, test.critical_value_ = verdict.statistic, verdict.critical_value
    test.tau_ = float(measure.reported(point.tau))
    test.tau_interval_ = tuple(float(measure.reported(end)) for end in verdict.interval)
    deviates = signed_deviates(point.evidence, settings.sides)
    test.deviates_ = pd.Series(deviates, index=index, name="deviate")
    matrix = correlation(subgroups.comparisons, point.moments.variance[verdict.side])
    test.correlation_ = pd.DataFrame(matrix, index=index, columns=index)
    cells = pd.Index(subgroups.cell_names(), name="cell")
    test.comparison_matrix_ = pd.DataFrame(subgroups.comparisons.astype(int), index, cells)
    return test
