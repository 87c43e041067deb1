"""Optimal matching of treated subjects to controls."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from functools import partial
from numbers import Integral
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import validate_data

from effmod._threads import in_threads
from effmod.data._arguments import check_whole, described, is_whole
from effmod.data._errors import InputError, some
from effmod.data._sets import MAX_SET_SIZE
from effmod.data._types import Floats, Ints
from effmod.matching._assign import check_size, match_stratum
from effmod.matching._blocks import FEWEST_IN_BLOCK, match_in_blocks
from effmod.matching._calipers import Caliper, caliper_columns, read_width
from effmod.matching._coded import as_frame, coded_columns, read_treatment, read_weights
from effmod.matching._counts import (
    count_unmatched,
    describe_method,
    describe_separation,
    describe_sets,
)
from effmod.matching._dates import holds_dates, in_days
from effmod.matching._distances import points_of, propensity_logits
from effmod.matching._full import check_full_size, match_fully
from effmod.matching._order import canonical_order
from effmod.matching._problem import Subjects
from effmod.matching._strata import Matched, Solver, Stratum, match_strata, mixed_strata

_DISTANCES = ("mahalanobis", "rank_mahalanobis", "propensity")
# An exact factor with more levels than this is kept out of the propensity model.
_MODELLED_LEVELS = 100


class MatchRecord(NamedTuple):
    """A fit of the matcher, as reports tell it."""

    settings: dict[str, Any]
    covariates: list[str]
    notes: tuple[str, ...]
    code: str
    #: Whether `analyze` chose it among several designs.
    chosen: bool = False


class OptimalMatcher(BaseEstimator):
    """Match each treated subject to controls, without replacement and without outcomes.

    Matches as many treated subjects as the strata and calipers allow, and among such matchings
    takes the one with the least total distance. In a large stratum the least total is taken over
    a graph of near neighbours; the number matched is still the largest possible.

    Parameters
    ----------
    exact : column or list of columns, default=None
        Columns on which a set's members must agree. A missing value agrees with a missing value.
        Give columns by name, or by position where X has no names. They may hold dates.
    caliper : dict, default=None
        Maps a numeric column, or ``"propensity"`` for the logit of the propensity score, to the
        largest treated-control difference allowed, in standard deviations of the whole cohort.
        Text such as ``"2 units"`` gives it in the column's own units instead.
    n_controls : int or "full", default=1
        Controls sought for each treated subject. Where they run short, as many treated as
        possible get a first control, then as many as possible a second, and so on. ``"full"``
        keeps everyone who has a possible partner, in sets of one treated subject with any number
        of controls, or one control with any number of treated.
    max_set_size : int, default=None
        For ``"full"``, the most members that a set may have, up to and by default 2,000. If that
        leaves no room for everyone, as many of each group as possible are kept.
    distance : {"mahalanobis", "rank_mahalanobis", "propensity"}, default="mahalanobis"
        The rank-based form resists outliers and rare indicators. ``"propensity"`` is the
        difference in log odds from a logistic regression on X.
    block_size : int, default=None
        Cut each larger stratum along the propensity score, into blocks of about this many people,
        and match within those; whoever is left is then matched across the blocks. Time grows only
        in proportion to the cohort, but the members of a set are less alike, and fewer may be kept
        than is possible. `analyze` does this for more than 50,000 people.
    n_jobs : int, default=None
        Strata or blocks matched at once, through joblib; -1 for every core. A lone stratum uses the
        cores for its neighbour search. The result is the same for any value.

    Attributes
    ----------
    labels_ : Series or ndarray
        Each row's set, numbered from 1. For a pandas X, a nullable integer Series with X's
        index; otherwise floats. Unmatched rows are missing.
    n_sets_ : int
        The number of sets. Except in full matching, it is the number of treated matched.
    unmatched_ : DataFrame
        Unmatched ``treated`` and ``control`` subjects by cause: ``stratum`` (no one of the other
        group in the stratum), ``caliper`` (no one within the calipers) and ``surplus`` (every
        possible partner was matched to others, had no room in their set, or was in another block).
    total_distance_, mean_distance_ : float
        Over all treated-control pairs within sets.
    is_optimal_ : bool
        True if the total is certainly the least possible; False with a neighbour graph or blocks.
    caliper_widths_ : dict
        Each caliper in its column's own units.
    propensity_ : ndarray or None
        Each row's propensity score, where the distance, a caliper or the blocks use it.
    notes_ : tuple of str
        Sentences for a summary: what was matched and what was left out.
    n_features_in_ : int
        The number of columns of X.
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
    >>> labels = OptimalMatcher(exact="sex", n_controls="full").fit_predict(X, [1, 1, 0, 0, 0])
    >>> sorted(X.groupby(labels)["age"].agg(list))
    [[30, 31, 49], [50, 48]]
    """

    def __init__(
        self,
        *,
        exact: Any = None,
        caliper: Mapping[Any, float | str] | None = None,
        n_controls: int | Literal["full"] = 1,
        max_set_size: int | None = None,
        distance: str = "mahalanobis",
        block_size: int | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.exact = exact
        self.caliper = caliper
        self.n_controls = n_controls
        self.max_set_size = max_set_size
        self.distance = distance
        self.block_size = block_size
        self.n_jobs = n_jobs

    def fit(self, X: Any, treatment: Any, *, sampling_weight: Any = None) -> Self:
        """Form the matched sets.

        Parameters
        ----------
        X : DataFrame or array of shape (n_subjects, n_covariates)
            Covariates measured before treatment. Every column is used, so leave out outcomes
            and ids. Text, categorical and boolean columns and missing values are allowed.
        treatment : array-like of shape (n_subjects,)
            0/1, booleans, yes/no or treated/control.
        sampling_weight : array-like of shape (n_subjects,), optional
            Weights for the propensity score's model.

        Returns
        -------
        self
        """
        self._check_settings()
        frame = as_frame(X)
        treated, weights = read_treatment(X, treatment), read_weights(X, sampling_weight)
        named = hasattr(X, "columns") and all(isinstance(name, str) for name in frame.columns)
        validate_data(
            self, frame if named else np.empty((0, frame.shape[1])), skip_check_array=True
        )
        exact, calipers = self._named_columns(frame)
        dates = [name for name in frame if str(name) in exact and holds_dates(frame[name])]
        covariates, order, stratum, pattern = canonical_order(
            coded_columns(in_days(frame, dates, "category")), exact, treated, frame.index
        )
        covariates = in_threads(lambda column: column.take(order), covariates, len(order))
        treated = treated[order]
        strata = mixed_strata(stratum, treated)
        largest = max((sum(map(len, stratum)) for stratum in strata), default=0)
        block_size = int(self.block_size) if self.block_size and largest > self.block_size else None
        # A stratum that is too large is refused before any long work.
        self._solver([] if block_size else strata)

        logits, limited = None, {caliper.column for caliper in calipers.values()}
        if self.distance == "propensity" or "propensity" in limited or block_size:
            modelled = [
                c
                for c in covariates
                if c.name not in exact or len(c.levels or ()) <= _MODELLED_LEVELS
            ]
            weights = None if weights is None else weights[order]
            logits = propensity_logits(modelled, treated, weights)[
                np.searchsorted(pattern, pattern)
            ]
            if "propensity" in limited or block_size:
                limited |= {c.name for c in modelled}
        bounded, reaches, widths = caliper_columns(
            list(calipers.values()), covariates, logits, len(treated)
        )
        points = points_of(
            self.distance, [c for c in covariates if c.name not in exact], treated, logits
        )
        subjects = Subjects(points, bounded, reaches, pattern)

        def match(parts: list[Stratum]) -> Matched:
            return match_strata(self._solver(parts), subjects, parts, self.n_jobs)

        if block_size and logits is not None:
            first, second, optimal = match_in_blocks(match, subjects, strata, logits, block_size)
        else:
            first, second, optimal = match(strata)
        self.is_optimal_ = optimal and not block_size

        labels, members = _number_sets(first, second, len(treated))
        restore = np.empty_like(order)
        restore[order] = np.arange(len(order))
        self.labels_ = labels[restore]
        if isinstance(X, pd.DataFrame):
            self.labels_ = pd.Series(self.labels_, X.index, dtype="Int64", name="matched_set")
        self.n_sets_ = members.shape[1]
        self.total_distance_ = float(subjects.distances(first, second).sum())
        self.mean_distance_ = self.total_distance_ / len(first) if len(first) else np.nan
        self.caliper_widths_ = {name: width.units for name, width in widths.items()}
        self.propensity_ = None if logits is None else expit(logits)[restore]
        self.unmatched_ = count_unmatched(subjects, strata, treated, np.isnan(labels))
        suspects = [c for c in covariates if c.name in limited | exact]
        self.notes_ = (
            *describe_sets(self.unmatched_, members, self._ratio(), self._size_limit(), block_size),
            *describe_separation(self.unmatched_, treated, suspects),
            *describe_method(widths, covariates, optimal, block_size),
        )
        self._record = self._describe(
            frame.columns.tolist() if named else [],
            {str(key): widths[caliper.column] for key, caliper in calipers.items()},
            block_size,
        )
        return self

    def fit_predict(self, X: Any, treatment: Any, *, sampling_weight: Any = None) -> Any:
        """Form the matched sets and return `labels_`, ready to pass as ``matched_set``.

        Parameters
        ----------
        X, treatment, sampling_weight
            As for `fit`.

        Returns
        -------
        Series or ndarray of shape (n_subjects,)
            Each row's set, missing for the unmatched.
        """
        # A subclass may have a fit that takes no weights.
        given = {} if sampling_weight is None else {"sampling_weight": sampling_weight}
        return self.fit(X, treatment, **given).labels_.copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.target_tags.required = True
        return tags

    def __effmod_result__(self) -> MatchRecord:
        return self._record

    def _ratio(self) -> int | None:
        """The controls sought for each treated subject; None in full matching."""
        return None if isinstance(self.n_controls, str) else int(self.n_controls)

    def _size_limit(self) -> int:
        return int(self.max_set_size or MAX_SET_SIZE)

    def _solver(self, strata: list[Stratum]) -> Solver:
        """What matches one stratum, once none has been found too large for it."""
        n_controls = 1 if self.max_set_size == 2 else self._ratio()
        for treated, controls in strata:
            if n_controls is None:
                check_full_size(len(treated), len(controls), self._size_limit() < MAX_SET_SIZE)
            else:
                check_size(len(treated), len(controls), n_controls)
        if n_controls is None:
            return partial(match_fully, max_set_size=self._size_limit())
        return partial(match_stratum, n_controls=n_controls)

    def _describe(
        self, names: list[str], widths: dict[str, Caliper], block_size: int | None
    ) -> MatchRecord:
        settings = {
            "distance": self.distance,
            "n_controls": self._ratio() or "full",
            "max_set_size": None if self.max_set_size is None else int(self.max_set_size),
            "block_size": block_size,
            "exact": sorted(map(str, self._exact())),
            "caliper": {name: width.deviations for name, width in widths.items()},
            "caliper_units": {name: width.units for name, width in widths.items()},
            "is_optimal": bool(self.is_optimal_),
        }
        return MatchRecord(settings, names, self.notes_, described(self))

    def _exact(self) -> Iterable[Any]:
        exact = [] if self.exact is None else self.exact
        return [exact] if isinstance(exact, str) or not isinstance(exact, Iterable) else exact

    def _check_settings(self) -> None:
        if not isinstance(self.distance, str) or self.distance not in _DISTANCES:
            raise InputError(f"distance must be one of {some(_DISTANCES)}; got {self.distance!r}.")
        count: Any = self.n_controls
        full = isinstance(count, str) and count == "full"
        if not full and not (is_whole(count) and 1 <= count < MAX_SET_SIZE):
            raise InputError(
                f'n_controls must be a whole number from 1 to {MAX_SET_SIZE - 1}, or "full"; '
                f"got {count!r}."
            )
        if self.max_set_size is not None:
            check_whole("max_set_size", self.max_set_size, 2, MAX_SET_SIZE)
            if not full:
                raise InputError(
                    'max_set_size applies only to full matching. Drop it, or set n_controls="full".'
                )
        if self.block_size is not None:
            check_whole("block_size", self.block_size, FEWEST_IN_BLOCK)
        if self.n_jobs is not None and not (is_whole(self.n_jobs) and self.n_jobs):
            raise InputError(
                "n_jobs must be a whole number other than 0, such as -1 for every core; "
                f"got {self.n_jobs!r}."
            )
        if self.caliper is not None and not isinstance(self.caliper, Mapping):
            raise InputError(
                "caliper must map columns to widths in standard deviations, as in "
                f"{{'propensity': 0.2}}; got {self.caliper!r}."
            )
        for name, width in (self.caliper or {}).items():
            read_width(name, width)

    def _named_columns(self, frame: pd.DataFrame) -> tuple[set[str], dict[Any, Caliper]]:
        calipers = {}
        for key, width in (self.caliper or {}).items():
            name = key if key == "propensity" else _column_name(key, frame, "caliper")
            if name == "propensity" and name in frame.columns:
                raise InputError(
                    "The caliper on 'propensity' could mean the column of X or the fitted score. "
                    "Rename the column."
                )
            calipers[key] = Caliper(name, *read_width(key, width))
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


def _number_sets(treated: Ints, controls: Ints, n: int) -> tuple[Floats, Ints]:
    """From the couples: each subject's set, and each set's number of treated and of controls."""
    shared = np.bincount(controls, minlength=n)[controls] > 1
    number = np.unique(np.where(shared, controls, treated), return_inverse=True)[1]
    labels = np.full(n, np.nan)
    labels[treated] = labels[controls] = number + 1
    sizes, n_sharing = np.bincount(number), np.bincount(number, shared).astype(np.intp)
    return labels, np.maximum([n_sharing, sizes - n_sharing], 1)
