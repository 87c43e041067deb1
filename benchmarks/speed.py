"""Speed at Medicare scale, in units U of one scipy.stats.wilcoxon call on the same differences."""

import pickle
import time
import tracemalloc
from functools import partial
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.stats import wilcoxon
from sklearn.ensemble import HistGradientBoostingRegressor

from benchmarks._cohorts import acic, confounded
from benchmarks._common import arguments, show
from benchmarks.critical_values import time_against_mvtnorm
from benchmarks.reading import targets as read_targets
from effmod import (
    FactorSubgroups,
    OptimalMatcher,
    SubgroupDiscovery,
    SubmaxTest,
    SubmaxTree,
    predict_baseline,
)
from effmod.baseline._predict import Cohort
from effmod.data._sets import matched_sets
from effmod.simulation import simulate_medicare

SIX_GAMMAS = [1, 1.01, 1.02, 1.05, 1.1, 1.2]


def seconds(work, repeats=5):
    """The median of a few timed calls, after one that is not timed."""
    work()
    return float(np.median([once(work) for _ in range(repeats)]))


def once(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def beside(work, unit, repeats):
    """The median time, unit and ratio. They take turns, as a shared machine's speed drifts."""
    work()
    times, units = np.transpose([(once(work), seconds(unit, 3)) for _ in range(repeats)])
    return np.median([times, units, times / units], axis=1)


def cohort(n_sets):
    """Four discrete covariates, binary outcomes, and numeric differences that vary like them."""
    people = simulate_medicare(n_sets)
    X = people.iloc[::2, 3:].reset_index(drop=True)
    effect = 0.05 * X["age_group"] + 0.2 * X["medicaid"] * (X["age_group"] == 4) + 0.1 * X["male"]
    differences = np.random.default_rng(0).normal(effect, 2**0.5)
    return X, people["died"].to_numpy().reshape(-1, 2), differences


def fit(X, y, **people):
    return SubgroupDiscovery(random_state=0).fit(X, y, **people)


def outcomes(X, died):
    """An outcome and its events for each effect measure but the shift."""
    rng = np.random.default_rng(3)
    rate = 0.1 * X[["age_group"]].to_numpy() * np.c_[1 + 0.05 * X["age_group"], np.ones(len(X))]
    time, end = rng.exponential(1 / rate), rng.uniform(1, 6, died.shape)
    censored = np.minimum(time, end), time <= end
    return dict.fromkeys(["difference", "ratio", "odds_ratio"], (died, None)) | dict.fromkeys(
        ["hazard_ratio", "restricted_mean"], censored
    )


def measured(effect):
    return SubmaxTest(effect=effect, horizon=5 if effect == "restricted_mean" else None)


def scanned(X, y, event, effect):
    model = SubgroupDiscovery(test=measured(effect), random_state=0).fit(X, y, event=event)
    return model.scan(np.linspace(1, 1.1, 100))


def targets():
    rng = np.random.default_rng(1)
    X, died, d = cohort(110_091)
    n = len(d)
    labels, treated = np.repeat(np.arange(n), 2), np.tile([1, 0], n)
    people = X.iloc[labels], np.column_stack([d, 0 * d]).ravel()
    continuous = pd.DataFrame(rng.normal(size=(n, 4))).add_prefix("x")
    sets = rng.normal(size=(n, 4)) + np.outer(d / 2, [1, 0, 0, 0])
    seven = FactorSubgroups().fit_transform(X[["white", "male", "medicaid"]].iloc[:100_000])
    twenty = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("x")
    no_effect, fitted = SubmaxTest(null="no_effect"), fit(X, d)
    works = [
        ("fit, 4 discrete covariates", 12, d, lambda: fit(X, d)),
        ("fit, then a scan of 6 values of Γ", 30, d, lambda: fit(X, d).scan(SIX_GAMMAS)),
        (
            "binary: fit, then a scan of 100 values",
            40,
            d,
            lambda: fit(X, died).scan(np.linspace(1, 1.1, 100)),
        ),
        (
            "no effect, 100,000 pairs, 7 subgroups",
            3,
            d[:100_000],
            lambda: no_effect.fit(seven, d[:100_000]),
        ),
        (
            "fit, a row per person",
            None,
            d,
            lambda: fit(*people, treatment=treated, matched_set=labels),
        ),
        (
            "fit, 4 continuous covariates",
            None,
            d,
            lambda: fit(continuous, d + 0.2 * continuous["x0"]),
        ),
        ("fit, M-scores on 1:3 sets", 25, d, lambda: fit(X, sets)),
        (
            f"subgroup_table, {len(fitted.tree_.nodes) - 1} subgroups",
            None,
            d,
            lambda: pickle.loads(pickle.dumps(fitted)).subgroup_table(),
        ),
        ("fit and the text summary", 50, d, lambda: str(fit(X, d).summary())),
        ("fit and the HTML report", 200, d, lambda: fit(X, d).summary().to_html()),
        ("SubmaxTree, 4 discrete covariates", 6, d, lambda: SubmaxTree().fit(X, d)),
        (
            "SubmaxTree, 20 continuous ones",
            40,
            d,
            lambda: SubmaxTree().fit(twenty, d + 0.2 * twenty["x0"]),
        ),
        *(
            (
                f"{effect}: fit, then a scan of 100 values",
                25,
                d,
                partial(scanned, X, *outcome, effect),
            )
            for effect, outcome in outcomes(X, died).items()
        ),
    ]
    rows = []
    for name, target, differences, work in works:
        taken, unit, ratio = beside(work, partial(wilcoxon, differences), 11 if target else 3)
        met = "" if target is None else "met" if ratio <= target else "MISSED"
        figures = {"ms": 1e3 * taken, "U (ms)": 1e3 * unit, "U": ratio, "target": target}
        rows.append({"work": name, **figures, "": met})
    leaves = fitted.tree_.n_leaves, fit(X, died).tree_.n_leaves
    show(f"110,091 pairs (trees of {leaves[0]} leaves; binary, {leaves[1]})", rows, 1)


def baseline():
    if find_spec("causallib") is None:
        return print("\npredict_baseline on ACIC 2016 needs: pip install --no-deps causallib")
    rows = []
    for instance in (0, 4, 7):
        X, z, y, _ = acic(np.random.default_rng(0), instance)
        sets, encoded = OptimalMatcher().fit_predict(X, z), pd.get_dummies(X)
        unit = seconds(partial(HistGradientBoostingRegressor().fit, encoded, y), 1)
        ratio = seconds(partial(predict_baseline, X, y, z, sets), 1) / unit
        rows.append(
            {
                "instance": instance + 1,
                "seconds": ratio * unit,
                "fits": ratio,
                "target": 8,
                "": "met" if ratio <= 8 else "MISSED",
            }
        )
    show("predict_baseline on ACIC 2016, in default HistGradientBoostingRegressor fits", rows, 1)


def reading():
    read_targets()


def critical_value():
    rows = []
    for name, nested in (("7 overlapping subgroups", False), ("the paper's tree", True)):
        ours, theirs = time_against_mvtnorm(nested)
        row = {"critical value for": name, "effmod ms": 1e3 * ours}
        if theirs is not None:
            ratio = theirs / ours
            row |= {"qmvnorm ms": 1e3 * theirs, "ratio": ratio, "target": 15}
            row[""] = "met" if ratio >= 15 else "MISSED"
        rows.append(row)
    show("Error under 5e-4; R's mvtnorm is timed where it is installed", rows, 1)


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def tenfold(small, large, repeats):
    """The larger work's time and memory, and their ratios to the smaller's."""
    taken, _, ratio = beside(large, small, repeats)
    little, much = peak_megabytes(small), peak_megabytes(large)
    return {"seconds": taken, "time ratio": ratio, "MB": much, "memory ratio": much / little}


def scaling():
    fits = {n: partial(fit, *cohort(n)[::2]) for n in (10**5, 10**6, 10**7)}
    rows = []
    for n in (10**6, 10**7):
        row, (X, d) = tenfold(fits[n // 10], fits[n], 3), fits[n].args
        data = (X.memory_usage().sum() + d.nbytes) / 1e6
        rows.append({"pairs": f"{n:,}", **row, "MB with data": row["MB"] + data})
    show("Scaling of fit. Targets: ratios of at most 14 and 11; under 4,000 MB", rows, 1)


def methods(n):
    X, died, d = cohort(n)
    works = {"SubmaxTree": partial(SubmaxTree().fit, X, d)}
    for effect, (y, event) in outcomes(X, died).items():
        model = SubgroupDiscovery(test=measured(effect), random_state=0)
        works[effect] = partial(model.fit, X, y, event=event)
    people, z, y, _ = confounded(np.random.default_rng(0), "linear", n=n // 2)
    row = np.arange(len(z))
    return works | {"predict_baseline": partial(predict_baseline, people, y, row % 2, row // 2)}


def scaling_of_methods():
    small, large = methods(10**5), methods(10**6)
    rows = [
        {"method": name} | tenfold(work, large[name], 1 if name == "predict_baseline" else 7)
        for name, work in small.items()
    ]
    title = "From 100,000 to a million pairs (baseline: half as many people). Targets: 14 and 11"
    show(title, rows, 1)


def tree_of_people(n):
    """The tree's fit on n pairs that agree on no covariate, with its baseline already known."""
    rng, row = np.random.default_rng(4), np.arange(2 * n)
    x = rng.normal(size=(n, 20)).repeat(2, axis=0) + rng.normal(size=(2 * n, 20))
    X, z = pd.DataFrame(x).add_prefix("x"), row % 2
    y = x[:, 1] + z * 0.15 * x[:, 0] + rng.normal(size=2 * n)
    # Both steps are those of predict_baseline: to read the features, and to fit them.
    read, known = Cohort.of(X, y, z, matched_sets(X, y, z, row // 2)), (y, x[:, 1].copy())

    def work(**design):
        with patch.multiple(Cohort, of=lambda *_, **__: read, for_people=lambda *_, **__: known):
            return SubmaxTree().fit(X, y, treatment=z, matched_set=row // 2, **design)

    return work, partial(wilcoxon, np.diff(y)[::2])


def people():
    work, unit = tree_of_people(110_091)
    taken, _, ratio = beside(work, unit, 7)
    row = {"leaves": work().tree_.n_leaves, "seconds": taken, "U": ratio, "target": 120}
    show("SubmaxTree on 110,091 inexact pairs and 20 covariates, beyond its baseline", [row], 1)
    show(
        "Ten times the people. Targets: 14 and 11",
        [tenfold(work, tree_of_people(1_100_910)[0], 3)],
        1,
    )


def clusters():
    work, rng = tree_of_people(n := 110_091)[0], np.random.default_rng(5)
    X, died, d = cohort(n)
    twenty = pd.DataFrame(rng.normal(size=(n, 20))).add_prefix("x")
    own, at = pd.DataFrame(rng.normal(size=(2 * n, 20))).add_prefix("x"), np.arange(2 * n)
    y = rng.normal(own["x1"] + at % 2 * 0.15 * own["x0"])
    whole = partial(SubmaxTree().fit, own, y, treatment=at % 2, matched_set=at // 2)
    rows = []
    for name, fit_with, repeat in (
        ("SubmaxTree on people", whole, 2),
        ("SubmaxTree on people, less the baseline", work, 2),
        ("SubmaxTree, 20 covariates", partial(SubmaxTree().fit, twenty, d + 0.2 * twenty["x0"]), 1),
        ("SubmaxTree, 4 covariates", partial(SubmaxTree().fit, X, d), 1),
        ("SubgroupDiscovery, shift", partial(fit, X, d), 1),
        (
            "SubgroupDiscovery, difference",
            partial(SubgroupDiscovery(effect="difference", random_state=0).fit, X, died),
            1,
        ),
    ):
        row = {"fit": name}
        for count in (50, 20_000):
            site = rng.integers(count, size=n).repeat(repeat)
            times = [
                (once(partial(fit_with, cluster=site)), once(fit_with))
                for _ in range(1 if fit_with is whole else 5)
            ]
            clustered, plain = np.median(times, axis=0)
            row[f"{count:,} clusters"] = clustered / plain
        rows.append(row | {"seconds without": plain})
    show("110,091 pairs: the time with clusters over that without. Target: 2", rows)


def one_large_set():
    rng, rows = np.random.default_rng(2), []
    for size in (3, 1000):
        labels = np.concatenate([np.repeat(np.arange(100_000), 2), np.full(size, 100_000)])
        treated = np.diff(labels, prepend=-1)
        X = np.eye(2)[labels % 2]
        for kind, y in (
            ("numeric", rng.normal(size=len(X))),
            ("binary", rng.integers(2, size=len(X))),
        ):
            gammas = iter(np.linspace(1.01, 1.02, 9))

            def work(X=X, y=y, treated=treated, labels=labels, gammas=gammas):
                # A new Γ each time, so that no bound comes from a cache.
                SubmaxTest(gamma=next(gammas)).fit(X, y, treatment=treated, matched_set=labels)

            row = {"largest set": size, "outcome": kind, "seconds": seconds(work, 2)}
            rows.append(row | {"peak MB": peak_megabytes(work)})
    show("SubmaxTest on 100,000 pairs and one larger set", rows)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            targets,
            baseline,
            reading,
            critical_value,
            scaling,
            scaling_of_methods,
            people,
            clusters,
            one_large_set,
        )
    }
    for name in arguments(__doc__, list(parts), runs=None).parts:
        parts[name]()
