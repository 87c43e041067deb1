"""Each person's outcome if untreated, predicted without the outcomes of their own set."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils.parallel import delayed
from threadpoolctl import ThreadpoolController

from effmod._parallel import run_jobs
from effmod.baseline._features import Feature, feature_matrix, read_features
from effmod.baseline._learner import RidgeThenBoosting, toward_the_median
from effmod.data._arguments import fill_in, seeded_globally
from effmod.data._columns import as_series, outcome_values
from effmod.data._covariates import Table, as_table
from effmod.data._errors import InputError
from effmod.data._sets import MAX_OUTCOME, MatchedSets, matched_sets
from effmod.data._types import Bools, Floats, Hashes, Ints
from effmod.matching._order import _scramble

N_FOLDS = 5
MAX_TRAINING = 200_000
_ROWS_AT_ONCE = 100_000


def predict_baseline(
    X: Any,
    y: Any,
    treatment: Any,
    matched_set: Any,
    *,
    estimator: Any = None,
    n_jobs: int | None = None,
) -> Any:
    """Predict each row's outcome if untreated, to pass to `SubmaxTest.fit` as `baseline`.

    Inexact matches leave a bias that varies between subgroups. Taking this prediction from the
    outcomes removes it, as far as the model is right. The model is trained on everyone with an
    outcome, with the treatment as a feature, in five folds of whole sets, so that no set's
    baseline has seen its own outcomes. There is no seed, and row order does not matter.

    Parameters
    ----------
    X : table
        Covariates measured before treatment, a row per person. Keep the unmatched in: they help.
    y, treatment, matched_set : array-like of shape (n_rows,)
        A missing set label means unmatched; such a row may lack its outcome or treatment.
    estimator : scikit-learn regressor, optional
        By default a ridge regression with splines and products, then boosting on its residuals.
        Yours is given a DataFrame of standardised numbers with none missing: a column for each
        number, level and kind of missing value, and ``treatment`` last, as 0 or 1.
    n_jobs : int, optional
        Jobs for joblib, over the folds. The result does not depend on it.

    Returns
    -------
    Series or ndarray of shape (n_rows,)
        A Series with X's index where X is a pandas DataFrame.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> age, treated = np.arange(200) / 4, np.arange(200) % 2
    >>> baseline = predict_baseline(
    ...     pd.DataFrame({"age": age}), 2 * age + 5 * treated, treated, np.arange(200) // 2
    ... )
    >>> bool(np.allclose(baseline, 2 * age, atol=0.1))
    True
    """
    if treatment is None or matched_set is None:
        raise InputError("predict_baseline needs a row per person, with treatment and matched_set.")
    table = as_table(X)
    sets = matched_sets(table, y, treatment, matched_set)
    cohort = Cohort.of(table, y, treatment, sets)
    baseline = cohort.baseline(sets, checked_learner(estimator, "estimator"), n_jobs, everyone=True)
    return (
        pd.Series(baseline, X.index, name="baseline") if isinstance(X, pd.DataFrame) else baseline
    )


def checked_learner(estimator: Any, name: str) -> Any:
    """An unfitted copy of the regressor, with any seed that it lacks; None for the default."""
    if estimator is None:
        return None
    usable = not isinstance(estimator, type) and all(
        hasattr(estimator, m) for m in ("fit", "predict")
    )
    if not usable or (isinstance(estimator, BaseEstimator) and is_classifier(estimator)):
        others = "'auto', None or " if name == "adjust" else ""
        raise InputError(
            f"{name} must be {others}a scikit-learn regressor, also for 0/1 outcomes; "
            f"got {estimator!r}."
        )
    learner = clone(estimator, safe=False)
    fill_in(learner, random_state=0)
    return learner


@dataclass(frozen=True, eq=False)
class Cohort:
    """Everyone's covariates and outcomes, the unmatched included."""

    features: list[Feature]
    #: A hash of each row's covariates.
    content: Hashes
    outcomes: Floats
    events: Bools | None
    treated: Bools
    #: The rows in no set that have a treatment and an outcome.
    unmatched: Ints

    @classmethod
    def of(
        cls, table: Table, y: Any, treatment: Any, sets: MatchedSets, event: Any = None
    ) -> "Cohort":
        assert sets.rows is not None
        outcomes = outcome_values(y).ravel()
        # An unmatched row counts if its treatment is spelled as a matched row's is.
        codes = pd.factorize(as_series(treatment, "treatment"))[0]
        arms = np.full(codes.max() + 2, -1)
        arms[codes[sets.rows]] = sets.treated
        usable, events = (arms[codes] >= 0) & (np.abs(outcomes) <= MAX_OUTCOME), None
        if event is not None:
            seen = outcome_values(event).ravel()
            usable, events = usable & np.isin(seen, (0, 1)) & (outcomes >= 0), seen == 1
        usable[sets.rows] = False
        treated = arms[codes] == 1
        return cls(
            *read_features(table, treated), outcomes, events, treated, np.flatnonzero(usable)
        )

    def baseline(
        self,
        sets: MatchedSets,
        learner: Any,
        n_jobs: int | None = None,
        target: Callable[[Floats, Bools], Floats] | None = None,
        typical: bool = False,
        *,
        everyone: bool = False,
    ) -> Floats:
        """The baseline by row, learnt from these sets and the unmatched, and from no other set.

        It is NaN outside the sets, unless `everyone` asks for the mean of the folds' models there.
        With `typical`, the default learner's means are moved toward medians, as ranks need.
        """
        assert sets.rows is not None
        rows, content = np.concatenate([sets.rows, self.unmatched]), self.content
        outcomes = self.outcomes[rows]
        if target is not None and self.events is not None:
            outcomes = target(outcomes, self.events[rows])
        kinds = _scramble(content[rows] + self.treated[rows])
        people = _scramble(kinds + pd.factorize(outcomes, sort=True)[0].astype(np.uint64))
        folds = np.full(len(rows), -1)
        folds[: len(sets.rows)] = np.repeat(_folds(kinds, people, sets), sets.sizes)
        order = np.lexsort([outcomes, kinds])
        outside = np.setdiff1d(np.arange(len(content)), sets.rows) if everyone else rows[:0]

        def job(fold: int) -> Any:
            training = order[folds[order] != fold]
            if len(training) > MAX_TRAINING:
                training = training[np.linspace(0, len(training) - 1, MAX_TRAINING).astype(int)]
            wanted = np.concatenate([rows[folds == fold], outside])
            arguments = rows[training], self.treated[rows[training]], outcomes[training], wanted
            return delayed(_fit_and_predict)(
                learner, self.features, self.content[wanted], typical, *arguments
            )

        used = range(min(N_FOLDS, sets.n_sets))
        predictions = run_jobs(map(job, used), n_jobs, "Adjusting", len(used), unit="fold")
        baseline = np.full(len(content), np.nan)
        baseline[outside] = 0.0
        for fold, predicted in enumerate(predictions):
            own = rows[folds == fold]
            baseline[own] = predicted[: len(own)]
            baseline[outside] += predicted[len(own) :] / len(used)
        return baseline


def _folds(kinds: Any, people: Any, sets: MatchedSets) -> Ints:
    """Deal the sets out in an order that their covariates fix. Outcomes only order twins."""
    keys = [np.add.reduceat(key[: sets.offsets[-1]], sets.offsets[:-1]) for key in (people, kinds)]
    folds = np.empty(sets.n_sets, dtype=int)
    folds[np.lexsort(keys)] = np.arange(sets.n_sets) % N_FOLDS
    return folds


def _fit_and_predict(
    learner: Any,
    features: list[Feature],
    content: Hashes,
    typical: bool,
    rows: Ints,
    treated: Bools,
    outcomes: Floats,
    wanted: Ints,
) -> Floats:
    if not len(rows) or not features:
        return np.zeros(len(wanted))

    def design(rows: Ints, treated: Any) -> Any:
        matrix = np.column_stack(
            [feature_matrix(features, rows), np.broadcast_to(treated, len(rows))]
        )
        if learner is None:
            return matrix
        names = [feature.name for feature in features]
        while len(set(names := [*names, "treatment"])) < len(names):
            names = [f"{name} [{j}]" for j, name in enumerate(names[:-1])]
        return pd.DataFrame(matrix, columns=names, copy=False)

    # Each pattern is predicted once and in a fixed order, so that twins agree to the last bit.
    _, first, pattern = np.unique(content, return_index=True, return_inverse=True)
    model = RidgeThenBoosting() if learner is None else clone(learner, safe=False)
    # More threads would change the order of sums, and with it the last bits.
    with (
        _threads().limit(limits=1),
        config_context(transform_output="default"),
        nullcontext() if learner is None else seeded_globally(0),
    ):
        model.fit(design(rows, treated), outcomes)
        blocks = np.array_split(wanted[first], 1 + len(first) // _ROWS_AT_ONCE)
        predicted = np.concatenate([np.ravel(model.predict(design(b, 0.0))) for b in blocks])
        if typical and learner is None:
            some = slice(None, None, 1 + len(rows) // 50_000)
            fitted, own = (model.predict(design(rows[some], arm)) for arm in (0.0, treated[some]))
            predicted = toward_the_median(fitted, outcomes[some] - own, predicted)
    if not np.isfinite(predicted).all():
        raise InputError(f"{type(model).__name__} predicted a missing or infinite baseline.")
    return predicted[pattern]


_threads = cache(ThreadpoolController)
