"""The submax test as an estimator."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from effmod._progress import progress
from effmod.data._errors import InputError, counted
from effmod.data._honesty import marked_dishonest, was_seen
from effmod.data._sets import MatchedSets, matched_sets
from effmod.data._types import Bools, Ints
from effmod.inference._analysis import Analysis
from effmod.inference._bounds import correlation, signed_deviates
from effmod.inference._closed import adjusted_pvalues
from effmod.inference._events import as_events
from effmod.inference._notes import fit_notes
from effmod.inference._reporting import SubgroupReportMixin
from effmod.inference._scores import Scoring
from effmod.inference._settings import Settings, as_list, checked_gamma, checked_gammas
from effmod.inference._subgroups import Subgroups, set_membership, subgroup_columns
from effmod.inference._table import effect, subgroup_table
from effmod.inference._truncated_product import combined_cells
from effmod.inference._verdict import sensitivity_value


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
        self._settings()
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
        return self._fit_sets(sets, members, names)

    def _settings(self) -> Settings:
        return Settings(
            self.null, self.alternative, self.gamma, self.alpha, self.ci_alpha, self.calibration
        )

    def _fit_sets(
        self, sets: MatchedSets, members: Bools, names: list[str], raised: Bools | None = None
    ) -> Self:
        """Fit on prepared sets, for effmod's own estimators. There may be no subgroups.

        `raised` marks the subgroups that other data put above the rest. The profile calibration
        then tests each subgroup in that one direction.
        """
        settings = self._settings()
        scoring = Scoring.of(self.scores, sets)
        if scoring.name == "binary":
            sets = as_events(sets)
        subgroups = Subgroups.of(np.asarray(members, dtype=bool), list(names))
        analysis = Analysis.of(sets, subgroups, scoring, settings, raised)
        verdict = analysis.test(float(settings.gamma))
        point, index = verdict.point, pd.Index(subgroups.names, name="subgroup")
        self.notes_ = [*sets.notes, *fit_notes(analysis, verdict)]
        self._analysis = analysis
        self.n_sets_ = sets.n_sets
        self.scores_ = scoring.name
        self.calibration_ = "bound" if analysis.slopes is None else "profile"
        self.statistic_ = verdict.statistic
        self.critical_value_ = verdict.critical_value
        self.pvalue_ = verdict.pvalue
        self.reject_ = verdict.reject
        self.tau_ = float(point.tau)
        self.tau_interval_ = (float(verdict.interval[0]), float(verdict.interval[1]))
        deviates = signed_deviates(point.evidence, settings.sides)
        self.deviates_ = pd.Series(deviates, index=index, name="deviate")
        matrix = correlation(subgroups.comparisons, point.moments.variance[verdict.side])
        self.correlation_ = pd.DataFrame(matrix, index=index, columns=index)
        self.comparison_matrix_ = pd.DataFrame(
            subgroups.comparisons.astype(int),
            index=index,
            columns=pd.Index(subgroups.cell_names(), name="cell"),
        )
        return self

    def _differ(self, rows: Ints) -> bool:
        """Whether the effects in some subgroups differ from one another, on their sets alone."""
        analysis, gamma = self._fitted()
        members = (analysis.subgroups.comparisons[rows] > 0)[:, analysis.subgroups.cells].T
        inside = np.flatnonzero(members.any(axis=1))
        if not members.any(axis=0).all():
            return False
        subgroups = Subgroups.of(members[inside], [str(row) for row in rows])
        settings = replace(
            analysis.settings, null="constant_effect", alternative="two-sided", ci_alpha=0.0
        )
        within = Analysis.of(analysis.sets.take(inside), subgroups, analysis.scoring, settings)
        return within.test(gamma).reject

    def _fitted(self, gamma: float | None = None) -> tuple[Analysis, float]:
        check_is_fitted(self)
        return self._analysis, checked_gamma(
            self._analysis.settings.gamma if gamma is None else gamma
        )

    def scan(self, gammas: Any) -> pd.DataFrame:
        """The test at each Γ, without refitting.

        Returns
        -------
        DataFrame
            Indexed by `gamma`, with `statistic`, `critical_value`, `pvalue`, `reject` and `tau`.
        """
        analysis, values = self._fitted()[0], checked_gammas(gammas)
        verdicts = map(analysis.test, progress(values, description="Scanning Γ"))
        return pd.DataFrame(
            [(v.statistic, v.critical_value, v.pvalue, v.reject, v.point.tau) for v in verdicts],
            index=pd.Index(values, name="gamma", dtype=float),
            columns=["statistic", "critical_value", "pvalue", "reject", "tau"],
        )

    def sensitivity_value(self) -> float:
        """The largest Γ that still rejects, to 1e-4; NaN if Γ = 1 does not reject."""
        analysis = self._fitted()[0]
        return sensitivity_value(lambda gamma: analysis.test(gamma).margin, analysis.sets.n_sets)

    def profile(self, taus: Any, gamma: float | None = None) -> pd.DataFrame:
        """The deviates under a constant effect of each τ: a row per τ, a column per subgroup."""
        analysis, gamma = self._fitted(gamma)
        values = np.array(as_list(taus), dtype=float)
        if not (np.isfinite(values) & (np.abs(values) <= analysis.widest_effect)).all():
            raise InputError("taus must be finite numbers, and risk differences within -1 and 1.")
        return pd.DataFrame(
            analysis.profile(values, gamma),
            index=pd.Index(values, name="tau"),
            columns=self.deviates_.index.copy(),
        )

    def subgroup_table(self, gamma: float | None = None) -> pd.DataFrame:
        """Each subgroup's effect, and whether it departs from the null.

        Returns
        -------
        DataFrame
            A row per subgroup, with the columns:

            - `n_sets`, and `estimate`: the Hodges-Lehmann estimate, M-estimate or risk
              difference without hidden bias. At Γ it lies from `estimate_low` to
              `estimate_high`.
            - `ci_low`, `ci_high`: the two-sided 1 - alpha interval at Γ.
            - `deviate`: at the τ that minimises the global statistic.
            - `reject`: the level-alpha test of this subgroup and those inside it, with no
              allowance for looking at others; `sensitivity_value` is the largest Γ at which
              it rejects. `reject_familywise` allows for all the subgroups. Under a constant
              effect these three need ``ci_alpha > 0``, and are missing without it.
            - `treated_rate`, `control_rate`, `odds_ratio`: where 0/1 outcomes were given.
        """
        return subgroup_table(*self._fitted(gamma))

    def overall_effect(self, gamma: float | None = None) -> pd.Series:
        """The estimates and the interval of `subgroup_table`, for all the tested sets."""
        analysis, gamma = self._fitted(gamma)
        return pd.Series(effect(analysis, analysis.sets, gamma), name="overall", dtype=float)

    def set_scores(self) -> pd.DataFrame:
        """The `difference` and the `score` at `tau_` of each set, once per `subgroup` it is in."""
        analysis = self._fitted()[0]
        subgroups = analysis.subgroups
        rows, sets = np.nonzero((subgroups.comparisons > 0)[:, subgroups.cells])
        return pd.DataFrame(
            {
                "subgroup": pd.Categorical.from_codes(rows, pd.Index(subgroups.names)),
                "difference": analysis.sets.differences()[sets],
                "score": analysis.statistic.set_scores(self.tau_)[sets],
            }
        )

    def closed_test(self, gamma: float | None = None) -> pd.DataFrame:
        """Say in which subgroups there is an effect, with familywise error at most alpha.

        For ``null="no_effect"``. A subgroup is rejected if every intersection with it is.

        Returns
        -------
        DataFrame
            A row per subgroup, with `reject` and `adjusted_pvalue`.
        """
        analysis, gamma = self._fitted(gamma)
        adjusted = adjusted_pvalues(analysis, gamma)
        return pd.DataFrame(
            {"reject": adjusted <= analysis.settings.alpha, "adjusted_pvalue": adjusted},
            index=self.deviates_.index.copy(),
        )

    def truncated_product_test(self, gammas: Any = None, truncation: float = 0.2) -> pd.DataFrame:
        """Test for no effect in each cell (leaf), and combine the bounds on their p-values.

        The null here is always no effect; the direction is the estimator's `alternative`. A
        two-sided test combines each side on its own and doubles the smaller result.

        Returns
        -------
        DataFrame
            A row per Γ, with a column per cell and the combined `pvalue` last.
        """
        analysis, gamma = self._fitted()
        values = checked_gammas(gamma if gammas is None else gammas)
        return combined_cells(analysis, values, truncation)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.multi_output = True
        tags.input_tags.sparse = True
        return tags
