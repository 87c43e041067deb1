"""The submax test as an estimator."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from effmod.data._errors import InputError, counted
from effmod.data._honesty import marked_dishonest, was_seen
from effmod.data._membership import set_membership, subgroup_columns
from effmod.data._sets import MatchedSets, matched_sets
from effmod.data._types import Bools
from effmod.estimators._account import code_of_test
from effmod.estimators._m_scores import MScores, checked_psi
from effmod.estimators._reporting import SubgroupReportMixin, keep
from effmod.inference.claims._notes import fit_notes
from effmod.inference.claims._tested import Tested
from effmod.inference.claims._truncated_product import combined_cells
from effmod.inference.effects._bounds import correlation, signed_deviates
from effmod.inference.effects._scores import Scoring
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
    scores : str or MScores, default="auto"
        "wilcoxon", "huber", "group_huber", "mean" or "binary". "auto" is binary for outcomes with
        two values, else Wilcoxon for pairs and Huber for larger sets.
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
        The minimising τ.
    tau_interval_ : tuple of float
        The interval searched.
    scores_, calibration_ : str
        The scores and the calibration that were used.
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

    __metadata_request__fit: ClassVar = {"treatment": True, "matched_set": True}

    def __init__(
        self,
        *,
        null: str = "constant_effect",
        alternative: str = "two-sided",
        scores: Any = "auto",
        gamma: float = 1.0,
        alpha: float = 0.05,
        ci_alpha: float = 0.001,
        calibration: str = "bound",
    ) -> None:
        self.null = null
        self.alternative = alternative
        self.scores = scores
        self.gamma = gamma
        self.alpha = alpha
        self.ci_alpha = ci_alpha
        self.calibration = calibration

    def fit(self, X: Any, y: Any, *, treatment: Any = None, matched_set: Any = None) -> Self:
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
        """
        settings_of(self)
        table, names = subgroup_columns(X)
        sets = matched_sets(table, y, treatment, matched_set)
        members, n_inexact = set_membership(table, names, sets)
        validate_data(self, table, skip_check_array=True)
        if was_seen(sets, X):
            sets = marked_dishonest(sets)
        if n_inexact:
            note = (
                f"In {counted(n_inexact, 'set')} the members differ on a subgroup; a set counts "
                "only in the subgroups that hold all its members."
            )
            sets = replace(sets, notes=(*sets.notes, note))
        return fit_on_sets(self, sets, members, names, scoring_of(self, sets))

    def profile(self, taus: Any, gamma: float | None = None) -> pd.DataFrame:
        """The deviates under a constant effect of each τ: a row per τ, a column per subgroup."""
        test, gamma = self._fitted(gamma)
        values = np.array(as_list(taus), dtype=float)
        if not (np.isfinite(values) & (np.abs(values) <= test.analysis.widest_effect)).all():
            raise InputError("taus must be finite numbers, and risk differences within -1 and 1.")
        deviates = test.analysis.profile(values, gamma)
        return pd.DataFrame(deviates, index=pd.Index(values, name="tau"), columns=test.names)

    def overall_effect(self, gamma: float | None = None) -> pd.Series:
        """The estimates and the interval of `subgroup_table`, for all the tested sets."""
        test, gamma = self._fitted(gamma)
        return test.overall(gamma)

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


def scoring_of(test: SubmaxTest, sets: MatchedSets) -> Scoring:
    """The scores that the test takes for these sets."""
    if isinstance(test.scores, MScores):
        return Scoring(repr(test.scores), checked_psi(test.scores))
    return Scoring.of(test.scores, sets)


def fit_on_sets(
    test: Any,
    sets: MatchedSets,
    members: Bools,
    names: list[str],
    scoring: Scoring,
    raised: Bools | None = None,
) -> Any:
    """Fit a SubmaxTest on prepared sets, and return it. There may be no subgroups.

    `raised` marks the subgroups that other data put above the rest. The profile calibration
    then tests each subgroup in that one direction.
    """
    settings, subgroups = settings_of(test), Subgroups.of(np.asarray(members, bool), list(names))
    tested = Tested(Analysis.of(scoring.prepare(sets), subgroups, scoring, settings, raised))
    verdict, point, index = tested.verdict, tested.verdict.point, tested.names
    code = code_of_test(settings, scoring)
    notes = (*tested.analysis.sets.notes, *fit_notes(tested.analysis, verdict))
    keep(test, Result((Part(tested, notes=notes),), sets.n_sets, notes, code))
    test.scores_, test.calibration_ = scoring.name, tested.calibration
    test.statistic_, test.critical_value_ = verdict.statistic, verdict.critical_value
    test.tau_ = float(point.tau)
    test.tau_interval_ = (float(verdict.interval[0]), float(verdict.interval[1]))
    deviates = signed_deviates(point.evidence, settings.sides)
    test.deviates_ = pd.Series(deviates, index=index, name="deviate")
    matrix = correlation(subgroups.comparisons, point.moments.variance[verdict.side])
    test.correlation_ = pd.DataFrame(matrix, index=index, columns=index)
    cells = pd.Index(subgroups.cell_names(), name="cell")
    test.comparison_matrix_ = pd.DataFrame(subgroups.comparisons.astype(int), index, cells)
    return test
