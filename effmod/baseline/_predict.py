"""Each person's outcome if untreated, predicted without the outcomes of their own set."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.utils.parallel import delayed
from threadpoolctl import ThreadpoolController

from effmod._parallel import run_jobs
from effmod._threads import THREADED_ROWS
from effmod.baseline._features import Feature, feature_matrix, fences, read_features
from effmod.baseline._learner import RidgeThenBoosting, fit_on_link, toward_the_median
from effmod.baseline._links import (
    arm_levels,
    calibrated,
    from_means,
    slope_within,
    working_residuals,
)
from effmod.baseline._pseudo_values import doubly_robust_means
from effmod.baseline._tails import with_tails
from effmod.data._arguments import fill_in, seeded_globally
from effmod.data._columns import as_series, outcome_values, time_and_event
from effmod.data._covariates import Table, as_table
from effmod.data._design import design_column
from effmod.data._errors import InputError, check_choice
from effmod.data._sets import MAX_OUTCOME, MatchedSets, matched_sets, refuse_outcomes
from effmod.data._types import Bools, Floats, Hashes, Ints
from effmod.matching._order import _scramble, order_by_hash

# The usual number for cross-fitting: each model sees 80% of the people, at five fits' cost.
N_FOLDS = 5
# With this many rows the model's own error is negligible beside the noise, and more only cost time.
MAX_TRAINING = 200_000
# Predictions are made in blocks, which bounds the memory.
_ROWS_AT_ONCE = 100_000
_LINKS = dict.fromkeys(["auto", "shift", "difference"], "identity") | {
    "ratio": "log",
    "odds_ratio": "logit",
    "hazard_ratio": "hazard",
    "restricted_mean": "restricted_mean",
}


def predict_baseline(
    X: Any,
    y: Any,
    treatment: Any,
    matched_set: Any,
    *,
    effect: str = "auto",
    horizon: float | None = None,
    event: Any = None,
    cluster: Any = None,
    exposure: Any = None,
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
    effect : str, default="auto"
        The measure that will be tested; name it to get the baseline that `SubmaxTree` would use.
        For "ratio" and "odds_ratio" the mean is modelled on the log or logit scale; for
        "hazard_ratio", the default with `event`, the result is a relative hazard; for
        "restricted_mean" it is the mean time up to `horizon`.
    horizon : float, optional
        For "restricted_mean", the time up to which survival is averaged.
    event, cluster, exposure : array-like of shape (n_rows,), optional
        As for `SubmaxTest`. The folds take whole clusters. With `exposure`, the result is a rate.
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

    Notes
    -----
    The default is a ridge regression, then splines and products, then each arm's own slopes, then
    boosting. A stage that does not predict left-out people is dropped, and wild values are clipped.
    For subgroups of sets the figures depend on scikit-learn, whose booster's bins changed in 1.9.
    Past 200,000 rows the model learns on a sample. It is learnt without sampling weights. If the
    unmatched all have one outcome, beyond chance, that is taken for a filler and they are left out.

    - For a shift, the prediction moves from the mean toward the median where the two part ways.
      With no `effect` it is the mean.
    - For subgroups of people, a study with ten or more features and under 25 rows to each starts
      with a lasso. Boosting is tried only where a cut, or a product of two, explains more of the
      residuals than chance. For a difference or a ratio, a last stage follows a covariate's long
      tail past the point where it is clipped. Your own regressor gets no such stage.
    - Ratios fit the stages on their link; a hazard is a Poisson model of the event, with the
      cumulative hazard as its exposure. One common slope then undoes the shrinkage, which would
      pull odds and hazard ratios toward 1.
    - A restricted mean has one hazard model for the event and one for censoring. No one is weighted
      for a chance of being followed below 0.1.
    - Sets such as twins share more than X shows. For differences and shifts of people, the baseline
      is shrunk where outcomes within sets clearly follow it less than one for one. That is a rough
      repair, and other measures lack it.
    - With `cluster`, the sites' covariates have their own ridge penalty, chosen on sites that are
      left out, so that the model does not learn each site's own effect. On a link's scale a new
      site is held to the range of the others.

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
    design = {"cluster": cluster, "exposure": exposure}
    y, event = time_and_event(y, event)
    sets = matched_sets(table, y, treatment, matched_set, event=event, **design)
    refuse_outcomes(table, sets)
    cohort = Cohort.of(table, y, treatment, sets, event, **design)
    if exposure is not None and (effect := effect.replace("auto", "ratio")) != "ratio":
        raise InputError("exposure is the denominator of a rate, and needs effect='ratio'.")
    learner, link = checked_learner(estimator, "estimator"), _link_of(effect, horizon, sets)
    if effect == "auto" and event is None:
        baseline = cohort.baseline(sets, learner, n_jobs, everyone=True)
    else:
        settings = {"everyone": True, "typical": effect == "shift"}
        baseline = cohort.for_people(sets, link, horizon, learner, n_jobs, **settings)[1]
    return (
        pd.Series(baseline, X.index, name="baseline") if isinstance(X, pd.DataFrame) else baseline
    )


def _link_of(effect: str, horizon: float | None, sets: MatchedSets) -> str:
    check_choice("effect", effect, tuple(_LINKS))
    link = "hazard" if effect == "auto" and sets.events is not None else _LINKS[effect]
    if (link in ("hazard", "restricted_mean")) != (sets.events is not None):
        raise InputError(
            "event goes with effect='hazard_ratio' or 'restricted_mean', and they need it."
        )
    usable = (
        isinstance(horizon, Real) and not isinstance(horizon, bool) and 0 < float(horizon) < np.inf
    )
    if not (usable if link == "restricted_mean" else horizon is None):
        raise InputError(
            "effect='restricted_mean' needs a horizon above 0, and no other takes one."
        )
    if link == "logit" and len(np.unique(sets.values)) > 2:
        raise InputError("effect='odds_ratio' needs an outcome with two values, such as 0 and 1.")
    if link == "log" and sets.values.min() < 0:
        raise InputError("effect='ratio' needs outcomes of at least 0. Use effect='difference'.")
    return link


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
    #: By row, those of cluster, sampling_weight and exposure that were given.
    design: dict[str, Floats]

    @classmethod
    def of(
        cls,
        table: Table,
        y: Any,
        treatment: Any,
        sets: MatchedSets,
        event: Any = None,
        **given: Any,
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
        design = {k: design_column(k, v).ravel() for k, v in given.items() if v is not None}
        for name, values in design.items():
            if name == "cluster":
                # One of the unmatched who has no label is a cluster of their own.
                design[name] = np.where(np.isnan(values), -1.0 - np.arange(len(values)), values)
            else:
                usable &= np.isfinite(values) & (values > 0)
        usable[sets.rows] = False
        # One value for all the unmatched, beyond chance, is a filler for outcomes never collected.
        if usable.any() and not np.ptp(filler := outcomes[usable]):
            usable &= float(np.mean(sets.values == filler[0])) ** (len(filler) - 1) > 1e-6
        treated = arms[codes] == 1
        return cls(
            *read_features(table, treated),
            outcomes,
            events,
            treated,
            np.flatnonzero(usable),
            design,
        )

    def without_clusters_of(self, rows: Ints) -> "Cohort":
        """The cohort less the unmatched who share a cluster with these rows."""
        if (clusters := self.design.get("cluster")) is None:
            return self
        apart = ~np.isin(clusters[self.unmatched], clusters[rows])
        return replace(self, unmatched=self.unmatched[apart])

    def baseline(
        self,
        sets: MatchedSets,
        learner: Any,
        n_jobs: int | None = None,
        *,
        link: str = "identity",
        typical: bool = False,
        of_people: bool = False,
        everyone: bool = False,
    ) -> Floats:
        """The baseline by row, learnt from these sets and the unmatched, and from no other set.

        It is NaN outside the sets, unless `everyone` asks for the mean of the folds' models there.
        With `typical`, the default learner's means are moved toward medians, as ranks need. For
        subgroups `of_people` the unmatched are cross-fitted too, as a new match may use them.
        """
        assert sets.rows is not None
        rows, content = np.concatenate([sets.rows, self.unmatched]), self.content
        outcomes, treated = self.outcomes[rows], self.treated[rows]
        events = self.events[rows] if self.events is not None and link == "hazard" else None
        kinds = _scramble(content[rows] + treated)
        ranks = (
            pd.factorize(outcomes, sort=True)[0]
            if events is None
            else 2 * pd.factorize(outcomes, sort=True)[0] + events
        )
        people = _scramble(kinds + ranks.astype(np.uint64))
        order = order_by_hash(kinds, lambda tied: [ranks[tied]])
        units = np.append(sets.owners, sets.n_sets + np.arange(len(self.unmatched)))
        sited = False
        if "cluster" in self.design:
            units = pd.factorize(self.design["cluster"][rows])[0]
            # Clusters that are only the sets themselves are no sites.
            sited = units[: len(sets.rows)].max() + 1 < sets.n_sets
        folds = _folds(kinds, people, units, len(sets.rows), order if of_people else None)
        used = range(int(folds.max()) + 1)
        exposure = self.design["exposure"][rows] if "exposure" in self.design else None

        def exposed(chosen: Ints) -> Floats | float:
            return 1.0 if exposure is None else exposure[chosen]

        outside = np.setdiff1d(np.arange(len(content)), rows[folds >= 0]) if everyone else rows[:0]
        fit = partial(_fit_and_predict, learner, self.features, link, typical, of_people)

        def job(fold: int) -> Any:
            own = order[folds[order] != fold]
            if len(own) > MAX_TRAINING:
                own = own[np.linspace(0, len(own) - 1, MAX_TRAINING).astype(int)]
            wanted = np.concatenate([rows[folds == fold], outside])
            seen = None if events is None else events[own]
            sites = pd.factorize(units[own])[0] if sited else None
            training = rows[own], treated[own], outcomes[own], seen, exposed(own), sites
            return delayed(fit)(*training, wanted, content[wanted])

        threads = learner is None and len(rows) >= THREADED_ROWS
        # Threads share the limit, so one that ends must not lift it for the others.
        with _threads().limit(limits=1):
            jobs = map(job, used)
            predictions = run_jobs(jobs, n_jobs, "Adjusting", len(used), "fold", threads=threads)
        baseline = np.full(len(content), np.nan)
        baseline[outside] = 0.0
        for fold, predicted in enumerate(predictions):
            own = rows[folds == fold]
            baseline[own] = predicted[: len(own)]
            baseline[outside] += predicted[len(own) :] / len(used)
        if link == "identity":
            return baseline
        seen = None if events is None else events[order]
        return calibrated(
            link, baseline, rows[order], outcomes[order], seen, treated[order], exposed(order)
        )

    def for_people(
        self,
        sets: MatchedSets,
        link: str,
        horizon: float | None,
        learner: Any,
        n_jobs: int | None = None,
        **settings: bool,
    ) -> tuple[Floats, Floats]:
        """By row, the outcomes that a working model is fitted to, and their baseline."""
        outcomes, low, width = self.outcomes, 0.0, 1.0
        if horizon is not None:
            everyone = settings.get("everyone", False)
            outcomes, untreated = self.restricted_means(sets, horizon, n_jobs, everyone=everyone)
            if learner is None:
                return outcomes, untreated
            link = "identity"
        elif link in ("log", "logit"):
            # The unmatched were not checked as the matched were.
            outcomes, (least, most) = outcomes.clip(min=0.0), (sets.values.min(), sets.values.max())
            if (
                least < most
                and "exposure" not in self.design
                and np.isin(sets.values, (least, most)).all()
            ):
                outcomes, low, width = (
                    np.where(self.outcomes >= most, most, least),
                    least,
                    most - least,
                )
        scaled = replace(self, outcomes=(outcomes - low) / width)
        baseline = scaled.baseline(sets, learner, n_jobs, link=link, of_people=True, **settings)
        if link == "identity" and not sets.randomized:
            assert sets.rows is not None
            own, treated = baseline[sets.rows], partial(self._covariates_of_treated, sets)
            if (slope := slope_within(sets, outcomes[sets.rows], own, treated)) != 1:
                baseline = np.median(own) + slope * (baseline - np.median(own))
        return outcomes, low + width * baseline

    def _covariates_of_treated(self, sets: MatchedSets) -> Floats:
        assert sets.rows is not None
        means = [sets.arm_means(feature.of(sets.rows))[0] for feature in self.features]
        return np.reshape(means, (-1, sets.n_sets)).T

    def restricted_means(
        self,
        sets: MatchedSets,
        horizon: float,
        n_jobs: int | None = None,
        *,
        everyone: bool = False,
    ) -> tuple[Floats, Floats]:
        """By row, the pseudo-values and their means without treatment."""
        assert sets.rows is not None
        assert self.events is not None
        early, times = self.outcomes < horizon, np.minimum(self.outcomes, horizon)
        hazards, censoring = (
            replace(self, outcomes=times, events=early & ended).baseline(
                sets, None, n_jobs, link="hazard", of_people=True, everyone=everyone
            )
            for ended in (self.events, ~self.events)
        )
        rows = np.concatenate([sets.rows, self.unmatched])
        rows = rows[np.lexsort([self.events[rows], times[rows], self.content[rows]])]
        values = np.full(len(times), np.nan)
        values[rows], untreated = doubly_robust_means(
            times, self.events, self.treated, hazards, censoring, rows, horizon
        )
        return values, untreated


def _folds(kinds: Hashes, people: Hashes, units: Ints, n_matched: int, order: Ints | None) -> Ints:
    """Deal out sets or clusters in an order that their covariates fix; outcomes only part twins.

    The matched come first. Units that hold none of them are dealt in `order`, or get no fold.
    """
    count, keys = int(units[:n_matched].max()) + 1, []
    for key in (people, kinds):
        keys.append(np.zeros(count, np.uint64))
        np.add.at(keys[-1], units[:n_matched], key[:n_matched])
    folds = np.full(int(units.max()) + 1, -1)
    folds[np.lexsort(keys)] = np.arange(count) % N_FOLDS
    if order is not None:
        others = pd.unique(units[order][units[order] >= count])
        folds[others] = np.arange(len(others)) % min(N_FOLDS, count)
    return folds[units]


def _fit_and_predict(
    learner: Any,
    features: list[Feature],
    link: str,
    typical: bool,
    of_people: bool,
    rows: Ints,
    treated: Bools,
    outcomes: Floats,
    events: Bools | None,
    exposure: Floats | float,
    sites: Ints | None,
    wanted: Ints,
    content: Hashes,
) -> Floats:
    """The untreated's means or, for any link but the identity, their linear predictors."""
    varies = len(rows) and (
        events.any() if events is not None else link == "identity" or np.ptp(outcomes)
    )
    if not varies or not features:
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
    blocks = np.array_split(wanted[first], 1 + len(first) // _ROWS_AT_ONCE)
    # Some of the training rows, on which to compare fits with outcomes.
    some = slice(None, None, 1 + len(rows) // 50_000)
    model = RidgeThenBoosting(of_people) if learner is None else clone(learner, safe=False)
    # More threads would change the order of sums, and with it the last bits.
    with (
        _threads().limit(limits=1),
        config_context(transform_output="default"),
        nullcontext() if learner is None else seeded_globally(0),
    ):
        rates = outcomes / exposure
        if link == "log":
            outcomes = outcomes.clip(max=fences(np.sort(outcomes))[1])
        if link != "identity" and learner is None:
            working = working_residuals(link, outcomes, events, exposure)
            levels = arm_levels(link, outcomes, events, treated, exposure)
            predict = fit_on_link(design(rows, treated), working, levels, sites)
        else:
            target = outcomes / exposure
            if events is not None:
                target = working_residuals(link, outcomes, events)(np.zeros(len(rows)))[0]
            model.fit(design(rows, treated), target, *[sites] * (learner is None))
            predict = model.predict
        predicted = np.concatenate([np.ravel(predict(design(b, 0.0))) for b in blocks])
        if typical and learner is None:
            fitted, own = (predict(design(rows[some], arm)) for arm in (0.0, treated[some]))
            predicted = toward_the_median(fitted, outcomes[some] - own, predicted)
        elif of_people and learner is None and link in ("identity", "log"):
            training = rows, rates, lambda at: predict(design(rows[at], treated[at]))
            predicted = with_tails(features, link, *training, wanted[first], predicted)
        if link == "hazard":
            # A hazard has no intercept, so the folds' models must be given the same one.
            predicted = predicted - np.mean(predict(design(rows[some], 0.0)))
        elif link != "identity" and learner is not None:
            predicted = from_means(link, predicted, outcomes / exposure)
    if not np.isfinite(predicted).all():
        raise InputError(f"{type(model).__name__} predicted a missing or infinite baseline.")
    return predicted[pattern]


_threads = cache(ThreadpoolController)
