"""The submax test as an estimator."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from effmod.data._covariates import Table, column_names
from effmod.data._design import DESIGN
from effmod.data._errors import InputError, Note, counted
from effmod.data._guesses import code_notes
from effmod.data._names import find_column
from effmod.data._provenance import declared_dishonest, was_chosen_by
from effmod.data._sets import matched_sets, refuse_outcomes
from effmod.data._subgroups import (
    Comparison,
    Subgroups,
    person_membership,
    planned_comparisons,
    set_membership,
    subgroup_columns,
)
from effmod.discovery._tree import SubgroupTree, changed, covering, read_columns, split_comparisons
from effmod.estimators._base import ReportMixin, as_code
from effmod.estimators._sample import Sample, check_adjustable, with_given_baseline
from effmod.inference._analysis import Analysis
from effmod.inference._claims import SplitTest, SubgroupEffectTest
from effmod.inference._decision import Settings, as_list, checked_gammas
from effmod.inference._estimates import CONTRAST_COLUMNS
from effmod.inference._truncated_product import combined_cells
from effmod.inference.measures._choice import Chooser, measure_chooser
from effmod.inference.measures._m_scores import MEAN, Psi, m_scores
from effmod.inference.measures._measure import Measure
from effmod.result._notes import submax_notes
from effmod.result._result import Result, result_of

_SCALES = ("closed", "global", "interaction", "group")


class MScores(BaseEstimator):
    """Huber-Maritz M-scores, to pass as ``SubmaxTest(scores=...)``.

    Differences within a set are divided by a scale and passed through an odd function ψ, which
    is 0 up to `inner`, rises in a straight line, and is 1 from `trim` on.

    Parameters
    ----------
    inner : float, default=0.0
        Scaled differences up to this size score 0.
    trim : float, default=3.0
        Scaled differences beyond this size count no more than it does. With ``inner=0``,
        ``trim=numpy.inf`` gives the mean.
    quantile : float, default=0.5
        The scale is this quantile of the absolute differences within sets (R's ``lambda``). If
        that is 0, it is the quantile of the non-zero ones.
    scale : {"closed", "global", "interaction", "group"}, default="closed"
        Which sets share a scale: those in any tested subgroup; all; or each cell on its own.
        "group" then multiplies a cell's scores by its scale, as in Fan and Small's group
        M-statistic, so that a large effect in one cell is not trimmed away as outliers.

    References
    ----------
    Rosenbaum, "Sensitivity analysis for m-estimates, tests, and confidence intervals in matched
    observational studies".

    Examples
    --------
    >>> MScores(inner=0.5, scale="group")
    MScores(inner=0.5, scale='group')
    """

    def __init__(
        self,
        *,
        inner: float = 0.0,
        trim: float = 3.0,
        quantile: float = 0.5,
        scale: str = "closed",
    ) -> None:
        self.inner = inner
        self.trim = trim
        self.quantile = quantile
        self.scale = scale


def checked_psi(scores: MScores) -> Psi:
    inner, trim, quantile = scores.inner, scores.trim, scores.quantile
    if not all(isinstance(number, Real) for number in (inner, trim, quantile)):
        raise InputError(f"inner, trim and quantile must be numbers; got {scores!r}.")
    if not (0 <= inner <= trim and inner < np.inf):
        raise InputError(f"M-scores need 0 ≤ inner ≤ trim; got inner={inner}, trim={trim}.")
    if not 0 < quantile < 1:
        raise InputError(f"The quantile (lambda) must lie between 0 and 1; got {quantile}.")
    if scores.scale not in _SCALES:
        raise InputError(f"scale must be one of {_SCALES}; got {scores.scale!r}.")
    psi = Psi(float(inner), float(trim), float(quantile), scores.scale)
    return MEAN if psi.is_mean else psi


class SubmaxTest(ReportMixin, BaseEstimator):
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
    subgroups_of : {"auto", "people", "sets"}, default="auto"
        Where members of a set differ, whether each person is in the subgroups that their own
        covariates give, or a set goes whole. "auto" is "people" where there is a baseline and no
        `scores` are named.
    scores : str or MScores, default="auto"
        For the shift: "wilcoxon", "huber", "group_huber", "mean", "binary", or the weighted ranks
        "u858", "u868", "u878" and "u888". "auto" is binary for outcomes with two values, else
        Wilcoxon for pairs and Huber for larger sets.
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
        Whether the null is rejected at `alpha`.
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
        The number of sets tested.
    notes_ : list of str
        What was left out or is worth knowing; the summary prints them.

    Notes
    -----
    **Scores.** For sets larger than pairs, ``scores="auto"`` raises each cell's variance to the one
    seen between its sets, as treatment may widen the spread. Named scores agree with R, and get a
    note instead. Decimals that are equal as typed are ties, so no result changes with the unit.

    **The search over τ.** Any τ that the search misses makes the test reject too often. Wilcoxon
    and binary deviates move in steps, so effmod finds where the evidence for a larger effect
    crosses that for a smaller one, and evaluates that step and the flats on both sides. Where it
    cannot prove that this is the global minimum, it searches the rest of the interval. Other scores
    have no such proof: their minimum is bracketed, and refined unless a look along the interval
    shows one valley. Where values of τ near the minimum differ in their correlation, the largest
    p-value among them is reported.

    **Counts under a shift.** A small common effect may fit no τ, as 0 is too small and the next
    step too large. That says nothing about subgroups, so the deviates are also joined by straight
    lines across the jump. If the least largest deviate on those lines is more than 0.1 below the
    statistic, the critical value is raised by the excess, and a note says so. Estimates still stick
    at the ties, and an interval can shrink to one value.

    **The profile calibration.** Its slopes are exact for binary outcomes, averages and ratios.
    Otherwise a cell's is a secant at Γ = 1, over the narrowest window in which its deviate falls by
    3. The paper's critical value is used instead, with a note, for a one-sided test, for no effect,
    for more than 64 subgroups, and under heavy ties: where a deviate jumps by more than 3 at one τ,
    or by 0.6 more than the other subgroups' jumps imply.

    **Contrasts.** The summary contrasts subgroups that share no one as the levels of a factor,
    whatever their names: every pair, or past six levels each with the largest. Columns that
    together hold everyone once are a factor; each of the rest joins the first group of such columns
    that it does not overlap. A tree's own columns are contrasted across its splits.

    References
    ----------
    Lee, Small and Rosenbaum, "A powerful approach to the study of moderate effect modification in
    observational studies".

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
        ["treatment", "matched_set", "baseline", "event", *DESIGN], True
    )

    scores_: str
    calibration_: str
    statistic_: float
    critical_value_: float
    tau_: float
    tau_interval_: tuple[float, ...]
    deviates_: pd.Series
    correlation_: pd.DataFrame
    comparison_matrix_: pd.DataFrame

    def __init__(
        self,
        *,
        null: str = "constant_effect",
        alternative: str = "two-sided",
        effect: str = "auto",
        horizon: float | None = None,
        subgroups_of: str = "auto",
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
        self.subgroups_of = subgroups_of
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
        cluster: Any = None,
        sampling_weight: Any = None,
        exposure: Any = None,
    ) -> Self:
        """Run the test.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_subgroups)
            A 0/1 column per subgroup. In subgroups of sets, a set counts only if all its members
            are in the subgroup.
        y : array-like
            With a row per set: treated-minus-control differences, or 2-D outcomes with the
            treated first, padded with NaN. With a row per person: outcomes.
        treatment, matched_set : array-like of shape (n_rows,), optional
            Give both for a row per person. A missing set label means unmatched.
        baseline : array-like, shaped like y, optional
            Each outcome as predicted without treatment, as from `predict_baseline`, to adjust for
            inexact matches. It must not have been fitted to the set's own outcomes. For a hazard
            ratio it is the relative hazard.
        event : array-like, shaped like y, optional
            Where y holds times: true or 1 where the event was seen, and 0 for censoring.
        cluster : array-like, optional
            Each row's site, where people in one site are not independent. Sets may cross sites.
        sampling_weight : array-like, optional
            How many people of the population each row stands for. Not a matching weight.
        exposure : array-like, optional
            Where y holds counts, each row's time at risk. The effect is then a rate ratio.
        """
        choose = self._chooser()
        table, names = subgroup_columns(X)
        design = {"cluster": cluster, "sampling_weight": sampling_weight, "exposure": exposure}
        sets = matched_sets(
            table, y, treatment, matched_set, baseline=baseline, event=event, **design
        )
        adjusted = sets.baseline is not None
        divided = self.subgroups_of == "people" and set_membership(table, names, sets)[1] > 0
        measure = choose(sets, inexact=adjusted or divided, adjusted=adjusted)
        if adjusted:
            check_adjustable(measure, "baseline")
            sets = with_given_baseline(sets, measure, table, names)
        how, inexact = "given" if adjusted else None, bool(measure.match_undone_by(sets))
        self._fit_sample(X, y, Sample(sets, measure, choose, adjustment=how, inexact=inexact))
        if notes := code_notes(pd.DataFrame(), sets):
            self._keep(replace(self._result, undeclared=tuple(notes)))
        return self

    def _chooser(self) -> Chooser:
        return chooser_of(self)

    def _fit_sample(self, table: Table, y: Any, sample: Sample) -> Self:
        _fit_planned(self, table, sample)
        return self

    def profile(self, taus: Any, gamma: float | None = None) -> pd.DataFrame:
        """The deviates under a constant effect of each τ: a row per τ, a column per subgroup."""
        fit, gamma = self._fit_at(gamma)
        inner = values = np.array(as_list(taus), dtype=float)
        if fit.measure.is_ratio:
            inner = np.log(values, out=np.full(len(values), np.nan), where=values > 0)
        if not (np.isfinite(inner) & (np.abs(inner) <= fit.measure.widest)).all():
            raise InputError(
                "taus must be finite numbers: risk differences within -1 and 1, and ratios above 0."
            )
        deviates = fit.analysis.profile(inner, gamma)
        return pd.DataFrame(deviates, index=pd.Index(values, name="tau"), columns=fit.names)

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
        fit, gamma = self._fit_at(gamma)
        names = fit.analysis.subgroups.names
        rows = [
            names.index(n if n in names else str(find_column(n, names, "subgroup")))
            for n in (first, second)
        ]
        if fit.analysis.subgroups.comparisons[rows].all(axis=0).any():
            raise InputError(
                f"{first!r} and {second!r} share sets or people. A contrast needs two subgroups "
                "that do not."
            )
        table = SplitTest(fit.analysis, (Comparison(None, *rows),)).table(gamma, reject=True)
        return table[CONTRAST_COLUMNS].iloc[0].rename(f"{names[rows[1]]} against {names[rows[0]]}")

    def set_scores(self) -> pd.DataFrame:
        """The `difference` and the `score` at `tau_` of each set, once per `subgroup` it is in."""
        fit, _ = self._fit_at()
        found = [fit.set_scores(row + 1) for row in range(len(fit.names))]
        sets, scores = (
            np.concatenate([np.zeros(0, int), *(one[k] for one in found)]) for k in (0, 1)
        )
        rows = np.repeat(np.arange(len(found)), [len(own) for own, _ in found])
        columns = {
            "subgroup": pd.Categorical.from_codes(rows, fit.names.rename(None)),
            "difference": fit.measure.differences(fit.analysis.sets)[sets.astype(int)],
            "score": scores.astype(float),
        }
        return pd.DataFrame(columns)

    def closed_test(self, gamma: float | None = None) -> pd.DataFrame:
        """Say in which subgroups there is an effect, with familywise error at most alpha.

        For ``null="no_effect"``. A subgroup is rejected if every intersection with it is. M-scores
        with ``scale="closed"`` are rescored for each intersection; ``scale="global"`` is refused.

        Returns
        -------
        DataFrame
            A row per subgroup, with `reject` and `adjusted_pvalue`.
        """
        fit, gamma = self._fit_at(gamma)
        return fit.closed_test(gamma)

    def truncated_product_test(self, gammas: Any = None, truncation: float = 0.2) -> pd.DataFrame:
        """Test for no effect in each cell (leaf), and combine the bounds on their p-values.

        The null here is always no effect; the direction is the estimator's `alternative`. A
        two-sided test combines each side on its own and doubles the smaller result.

        Returns
        -------
        DataFrame
            A row per Γ, with a column per cell and the combined `pvalue` last.
        """
        fit, gamma = self._fit_at()
        values = checked_gammas(gamma if gammas is None else gammas)
        return combined_cells(fit.analysis, values, truncation)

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


def chooser_of(test: SubmaxTest) -> Chooser:
    """The measure that the test asks for, with all its settings checked."""
    no_effect, scores = not settings_of(test).constant_effect, test.scores
    if isinstance(scores, MScores):
        scores = partial(m_scores, checked_psi(scores), repr(scores))
    elif callable(scores):
        scores = repr(scores)
    return measure_chooser(
        test.effect, scores, test.horizon, subgroups_of=test.subgroups_of, no_effect=no_effect
    )


def fit_tree(test: SubmaxTest, tree: SubgroupTree, table: Table, sample: Sample) -> None:
    """Test a stored tree's splits, with all its nodes shown."""
    values, _ = read_columns(tree, table, column_names(table))
    tree = changed(covering(tree, values), of_people=sample.measure.of_people)
    _fit_planned(test, tree.transform(table), sample, split_comparisons(tree))
    result = result_of(test)
    test._keep(replace(result, fits=(replace(result.deciding, tree=tree, full=True),)))


def _fit_planned(
    test: SubmaxTest, X: Any, sample: Sample, comparisons: tuple[Comparison, ...] = ()
) -> None:
    """Fit a SubmaxTest on subgroup columns. By default their structure gives the comparisons."""
    (table, names), sets = subgroup_columns(X), sample.sets
    table = sample.as_cohort(table)
    refuse_outcomes(table, sets, names)
    members, n_inexact = set_membership(table, names, sets)
    validate_data(test, table, skip_check_array=True)
    if was_chosen_by(sets, X):
        sets = declared_dishonest(sets)
    subgroups = structure = Subgroups.of(members, names)
    if sets.rows is not None and (n_inexact or sample.measure.of_people):
        structure = Subgroups.of(person_membership(table, names, sets.rows), names, sets.owners)
    if sample.measure.of_people:
        subgroups = structure
    elif n_inexact:
        note = Note(
            f"In {counted(n_inexact, 'set')} the members differ on a subgroup, out of "
            f"{sets.n_sets:,}; a set counts only in the subgroups that hold all its members.",
            "divided_sets",
        )
        sets = replace(sets, notes=(*sets.notes, note))
    sample = replace(sample, sets=sets, inexact=sample.inexact or n_inexact > 0)
    comparisons = comparisons or planned_comparisons(subgroups, structure.comparisons > 0)
    analysis = Analysis(sets, subgroups, sample.measure, settings_of(test))
    fit_on_sets(test, sample, SplitTest(analysis, comparisons))


def fit_on_sets(
    test: SubmaxTest,
    sample: Sample,
    splits: SplitTest,
    recheck: float = 0.0,
    notes: Sequence[Note] = (),
) -> None:
    """Keep an analysis of a sample as a SubmaxTest's result. There may be no subgroups."""
    analysis = splits.analysis
    settings, measure, subgroups = analysis.settings, analysis.measure, analysis.subgroups
    fit = sample.fit(splits, SubgroupEffectTest(analysis), [*submax_notes(analysis), *notes])
    fit = replace(fit, recheck=recheck)
    test._keep(Result((fit,), fit.n_sets, fit.notes, code_of_test(settings, measure)))
    test.scores_, test.calibration_ = measure.scores, analysis.calibration
    test.statistic_, test.critical_value_ = fit.test.statistic, fit.test.critical_value
    test.tau_ = float(measure.reported(fit.test.tau))
    test.tau_interval_ = tuple(float(measure.reported(end)) for end in analysis.interval(fit.gamma))
    test.deviates_ = pd.Series(analysis.deviates(fit.gamma), index=fit.names, name="deviate")
    test.correlation_ = pd.DataFrame(analysis.correlation(fit.gamma), fit.names, fit.names)
    cells = pd.Index(subgroups.cell_names(), name="cell")
    test.comparison_matrix_ = pd.DataFrame(subgroups.comparisons.astype(int), fit.names, cells)


def code_of_test(settings: Settings, measure: Measure) -> str:
    """The test as code, with the measure that it chose spelled out."""
    given = asdict(settings)
    given |= {name: float(given[name]) for name in ("gamma", "alpha", "ci_alpha")}
    spelled = [(name, repr(value)) for name, value in given.items()]
    chosen = measure.arguments | {"subgroups_of": repr("people" if measure.of_people else "sets")}
    return as_code("SubmaxTest", dict([*spelled[:2], *chosen.items(), *spelled[2:]]))
