"""Optimal matching of treated subjects to controls."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from effmod._progress import progress
from effmod.data._arguments import check_whole, described
from effmod.data._errors import InputError, some
from effmod.data._sets import MAX_SET_SIZE
from effmod.data._types import Bools, Ints
from effmod.matching._assign import check_size, match_stratum
from effmod.matching._calipers import caliper_columns
from effmod.matching._coded import as_frame, coded_columns, read_treatment
from effmod.matching._counts import count_unmatched, describe
from effmod.matching._distances import points_of, propensity_logits
from effmod.matching._order import canonical_order
from effmod.matching._problem import Subjects

_DISTANCES = ("mahalanobis", "rank_mahalanobis", "propensity")
# An exact factor with more levels than this is kept out of the propensity model.
_MODELLED_LEVELS = 100


class MatchRecord(NamedTuple):
    """A fit of the matcher, as reports tell it."""

    settings: dict[str, Any]
    covariates: list[str]
    notes: tuple[str, ...]
    code: str


class OptimalMatcher(BaseEstimator):
    """Match each treated subject to controls, without replacement and without outcomes.

    Matches as many treated subjects as the strata and calipers allow, and among such matchings
    takes the one with the least total distance. In a large stratum the least total is taken over
    a graph of near neighbours; the number matched is still the largest possible.

    Parameters
    ----------
    exact : column or list of columns, default=None
        Columns on which a set's members must agree. A missing value agrees with a missing value.
        Give columns by name, or by position where X has no names.
    caliper : dict, default=None
        Maps a numeric column, or ``"propensity"`` for the logit of the propensity score, to the
        largest treated-control difference allowed, in standard deviations of the whole cohort.
    n_controls : int, default=1
        Controls sought for each treated subject. Where they run short, as many treated as
        possible get a first control, then as many as possible a second, and so on.
    distance : {"mahalanobis", "rank_mahalanobis", "propensity"}, default="mahalanobis"
        The rank-based form resists outliers and rare indicators. ``"propensity"`` is the
        difference in log odds from a logistic regression on X.

    Attributes
    ----------
    labels_ : Series or ndarray
        Each row's set, numbered from 1. For a pandas X, a nullable integer Series with X's
        index; otherwise floats. Unmatched rows are missing.
    n_sets_ : int
        The number of sets, which is the number of treated subjects matched.
    unmatched_ : DataFrame
        Unmatched ``treated`` and ``control`` subjects by cause: ``stratum`` (no one of the other
        group in the stratum), ``caliper`` (no one within the calipers) and ``surplus`` (every
        possible partner was matched to others).
    total_distance_, mean_distance_ : float
        Over all treated-control pairs within sets.
    is_optimal_ : bool
        True if the total is certainly the least possible; False if a neighbour graph was used.
    caliper_widths_ : dict
        Each caliper in its column's own units.
    propensity_ : ndarray or None
        Each row's propensity score, where the distance or a caliper uses it.
    notes_ : tuple of str
        Sentences for a summary: what was matched and what was left out.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Where X has column names.

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"age": [30, 50, 31, 48, 49], "sex": ["f", "m", "f", "m", "f"]})
    >>> matcher = OptimalMatcher(exact="sex")
    >>> labels = matcher.fit_predict(X, [1, 1, 0, 0, 0])
    >>> sorted(X.groupby(labels)["age"].agg(list))
    [[30, 31], [50, 48]]
    >>> matcher.notes_[0]
    'Matched 2 of 2 treated subjects to 2 of 3 controls.'
    """

    def __init__(
        self,
        *,
        exact: Any = None,
        caliper: Mapping[Any, float] | None = None,
        n_controls: int = 1,
        distance: str = "mahalanobis",
    ) -> None:
        self.exact = exact
        self.caliper = caliper
        self.n_controls = n_controls
        self.distance = distance

    def fit(self, X: Any, treatment: Any) -> Self:
        """Form the matched sets.

        Parameters
        ----------
        X : DataFrame or array of shape (n_subjects, n_covariates)
            Covariates measured before treatment. Every column is used, so leave out outcomes
            and ids. Text, categorical and boolean columns and missing values are allowed.
        treatment : array-like of shape (n_subjects,)
            0/1, booleans, yes/no or treated/control.

        Returns
        -------
        self
        """
        self._check_settings()
        frame = as_frame(X)
        treated = read_treatment(X, treatment)
        named = hasattr(X, "columns") and all(isinstance(name, str) for name in frame.columns)
        validate_data(
            self, frame if named else np.empty((0, frame.shape[1])), skip_check_array=True
        )
        exact, calipers = self._named_columns(frame)
        covariates, order, stratum, pattern = canonical_order(
            coded_columns(frame), exact, treated, frame.index
        )
        covariates, treated = [c.take(order) for c in covariates], treated[order]
        strata = _strata(stratum, treated)
        for members in strata:
            check_size(len(members[0]), len(members[1]), int(self.n_controls))

        logits = None
        if self.distance == "propensity" or "propensity" in calipers:
            modelled = [
                c
                for c in covariates
                if c.name not in exact or len(c.levels or ()) <= _MODELLED_LEVELS
            ]
            logits = propensity_logits(modelled, treated)[np.searchsorted(pattern, pattern)]
        bounded, widths = caliper_columns(calipers, covariates, logits, len(treated))
        points = points_of(
            self.distance, [c for c in covariates if c.name not in exact], treated, logits
        )
        subjects = Subjects(points, bounded, np.array(list(widths.values())), pattern)
        first, second, self.is_optimal_ = _match(subjects, strata, int(self.n_controls))

        labels = np.full(len(treated), np.nan)
        leaders, number, sizes = np.unique(first, return_inverse=True, return_counts=True)
        labels[first] = labels[second] = number + 1
        restore = np.argsort(order)
        self.labels_ = labels[restore]
        if isinstance(X, pd.DataFrame):
            self.labels_ = pd.Series(self.labels_, X.index, dtype="Int64", name="matched_set")
        self.n_sets_ = len(leaders)
        self.total_distance_ = float(subjects.distances(first, second).sum())
        self.mean_distance_ = self.total_distance_ / len(first) if len(first) else np.nan
        self.caliper_widths_ = widths
        self.propensity_ = None if logits is None else expit(logits)[restore]
        self.unmatched_ = count_unmatched(subjects, strata, treated, np.isnan(labels))
        self.notes_ = describe(
            self.unmatched_, sizes, int(self.n_controls), self.is_optimal_, covariates
        )
        self._record = self._describe(frame.columns.tolist() if named else [])
        return self

    def fit_predict(self, X: Any, treatment: Any) -> Any:
        """Form the matched sets and return `labels_`, ready to pass as ``matched_set``.

        Parameters
        ----------
        X, treatment
            As for `fit`.

        Returns
        -------
        Series or ndarray of shape (n_subjects,)
            Each row's set, missing for the unmatched.
        """
        return self.fit(X, treatment).labels_.copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.target_tags.required = True
        return tags

    def __effmod_result__(self) -> MatchRecord:
        return self._record

    def _describe(self, names: list[str]) -> MatchRecord:
        settings = {
            "distance": self.distance,
            "n_controls": int(self.n_controls),
            "exact": sorted(map(str, self._exact())),
            "caliper": {str(name): float(width) for name, width in (self.caliper or {}).items()},
            "is_optimal": bool(self.is_optimal_),
        }
        return MatchRecord(settings, names, self.notes_, described(self))

    def _exact(self) -> Iterable[Any]:
        exact = [] if self.exact is None else self.exact
        return [exact] if isinstance(exact, str) or not isinstance(exact, Iterable) else exact

    def _check_settings(self) -> None:
        if not isinstance(self.distance, str) or self.distance not in _DISTANCES:
            raise InputError(f"distance must be one of {some(_DISTANCES)}; got {self.distance!r}.")
        check_whole("n_controls", self.n_controls, 1, MAX_SET_SIZE - 1)
        if self.caliper is not None and not isinstance(self.caliper, Mapping):
            raise InputError(
                "caliper must map columns to widths in standard deviations, as in "
                f"{{'propensity': 0.2}}; got {self.caliper!r}."
            )
        for name, width in (self.caliper or {}).items():
            if not isinstance(width, Real) or isinstance(width, bool) or not 0 < width < np.inf:
                raise InputError(
                    f"The caliper on {name!r} must be a positive, finite number; got {width!r}. "
                    "To allow no difference at all, list the column in exact."
                )

    def _named_columns(self, frame: pd.DataFrame) -> tuple[set[str], dict[str, float]]:
        calipers: dict[str, float] = {}
        for key, width in (self.caliper or {}).items():
            name = key if key == "propensity" else _column_name(key, frame, "caliper")
            if name == "propensity" and name in frame.columns:
                raise InputError(
                    "The caliper on 'propensity' could mean the column of X or the fitted score. "
                    "Rename the column."
                )
            calipers[name] = min(float(width), calipers.get(name, np.inf))
        return {_column_name(key, frame, "exact") for key in self._exact()}, calipers


def _column_name(key: Any, frame: pd.DataFrame, argument: str) -> str:
    names = [str(name) for name in frame.columns]
    if str(key) in names:
        return str(key)
    by_position = isinstance(key, Integral) and not isinstance(key, bool)
    if by_position and frame.columns.dtype.kind not in "iu" and 0 <= int(key) < len(names):
        return names[int(key)]
    close = get_close_matches(str(key), names, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Its columns are {some(names, 20)}."
    raise InputError(f"{argument} names {key!r}, which is not a column of X. {hint}")


def _strata(stratum: Ints, treated: Bools) -> list[tuple[Ints, Ints]]:
    """The treated and the controls of each stratum that has both."""
    sizes = np.bincount(stratum)
    ends, n_treated = np.cumsum(sizes), np.bincount(stratum[treated], minlength=len(sizes))
    mixed = np.flatnonzero((n_treated > 0) & (n_treated < sizes))
    members = (np.arange(ends[s] - sizes[s], ends[s]) for s in mixed)
    return [(rows[treated[rows]], rows[~treated[rows]]) for rows in members]


def _match(
    subjects: Subjects, strata: list[tuple[Ints, Ints]], n_controls: int
) -> tuple[Ints, Ints, bool]:
    nobody = np.empty(0, dtype=np.intp)
    results: list[tuple[Ints, Ints, bool]] = [(nobody, nobody, True)]
    for treated, controls in progress(strata, "Matching", unit="stratum"):
        results.append(match_stratum(subjects, treated, controls, n_controls))
    first, second, exact = zip(*results, strict=True)
    return np.concatenate(first), np.concatenate(second), all(exact)
