"""`effmod.analyze` against the field: a test of trends, and EconML's causal forest.

Each method is asked whether the effect differs between people, at the level 0.05, on the same data
sets. A row gives the share of them in which it says so, that share's Monte Carlo standard error,
and the mean processor seconds for a data set, on one thread. The share is of false findings where
the effect is the same for everyone, and otherwise it is the power. A data set and a method's own
draws depend only on the seed, the cell and the run, and not on --jobs or --estimators.

The data
--------
`benchtm`: trials of 500 people with 30 covariates, from the R package benchtm (Sun and others).
Four designs have a continuous outcome and one a censored time. Each is run with its modifier, and
with that modifier's slope set to 0. The rows "1 to 4" pool the continuous designs.

`acic`: the ten confounded cohorts of ACIC 2016 (Dorie and others) that causallib ships, of 4,802
people with 58 covariates. The runs go through them in turn. The covariates, the treatment and the
mean without treatment are the competition's, and standard normal noise is drawn anew. The effect is

- "one effect": 3 for everyone;
- "planted": 3, and 3.35 where x_1 is above its median. That is the gap of `benchmarks.cohorts
  acic-weak`, and was fixed before any rival was run;
- "own effects": the competition's, in the eight cohorts where they vary.

The methods
-----------
`analyze` has its defaults, and `randomized=True` in a trial. Its time includes matching, the tree
and the estimates of the printed answer. The rivals' times are for a p-value alone.

`trend` is in `_trend_test.py`. In a trial it takes cross-fitted lasso residuals, and permutations.
On ACIC it takes cross-fitted doubly robust scores, weighted by overlap, and sign flips.

`forest` is `CausalForestDML`, fitted to a random half of each arm, and tested by EconML's
`DRTester` on the other half. It has two rows from one fit: the test of the best linear predictor
(BLP), and that of the Qini coefficient. EconML's p-value is one-sided for Qini but two-sided for
BLP, where only a positive slope shows heterogeneity; we take the one side, which has more power.
A p-value that EconML leaves missing, as it rarely does, counts as no finding.
The forest has 200 trees and leaves of at least 15: in a small pilot on other seeds, more trees and
larger leaves each did a little better than the defaults of 100 and 5. A split tries 30 columns.
`tune` is not called, as it would fit a forest for every point of its grid. In a trial the
propensity is the share treated, a half, and the outcome's model is a lasso, which suits benchtm's
linear prognosis.

Both rivals get factors as 0/1 columns. On ACIC both models of each are boosted trees, from
LightGBM, which EconML installs. Neither takes a censored time, so on the survival design their
outcome is the martingale residual of an exponential regression on the covariates and the treatment.
Without a modifier, that is the true model.

The modifiers of benchtm and the planted one all rise or fall with a covariate, which suits the
trend test and `analyze`. The forest looks for any shape, and pays for that and for its holdout.
"""

import time
import warnings
from functools import cache
from zlib import crc32

import numpy as np
import pandas as pd
from econml.dml import CausalForestDML
from econml.validate import DRTester
from joblib import Parallel, delayed
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy import stats
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LassoLarsIC, PoissonRegressor
from sklearn.model_selection import train_test_split
from threadpoolctl import threadpool_limits

from benchmarks import _cohorts as cohorts
from benchmarks._common import arguments, show
from benchmarks._trend_test import as_numbers, observational_trend_test, standardised, trend_test
from effmod import EffmodWarning, analyze

ALPHA = 0.05
PLANTED = 0.35
_TREES = {"max_bin": 63, "n_jobs": 1, "verbose": -1, "random_state": 0, "force_col_wise": True}
REGRESSOR = LGBMRegressor(
    n_estimators=200, learning_rate=0.15, num_leaves=8, min_child_samples=5, **_TREES
)
CLASSIFIER = LGBMClassifier(n_estimators=60, num_leaves=6, **_TREES)


def uncensored(X, z, y, event):
    """The outcome, or for a censored time the events seen less those expected."""
    if not event:
        return y
    design, time = np.column_stack([standardised(as_numbers(X)), z]), y / y.mean()
    # The penalty only keeps the slope of a rare level finite.
    model = PoissonRegressor(alpha=1e-4, solver="newton-cholesky")
    model.fit(design, event["event"] / time, sample_weight=time)
    return event["event"] - time * model.predict(design)


def by_analyze(rng, X, z, y, event, trial):
    roles = {"outcome": "y", "treatment": "z", "covariates": list(X)} | {k: k for k in event}
    result = analyze(X.assign(z=z, y=y, **event), **roles, randomized=trial)
    # Estimates fill in when they are first asked for, and their time counts.
    str(result)
    return {"analyze": result.reject}


def by_trend(rng, X, z, y, event, trial):
    if trial:
        return {"trend test": trend_test(X, z, uncensored(X, z, y, event), rng) <= ALPHA}
    return {"trend test": observational_trend_test(X, z, y, rng, REGRESSOR, CLASSIFIER) <= ALPHA}


def by_forest(rng, X, z, y, event, trial):
    x, y, seed = standardised(as_numbers(X)), uncensored(X, z, y, event), int(rng.integers(2**31))
    train, test = train_test_split(np.arange(len(y)), test_size=0.5, stratify=z, random_state=seed)
    outcome = LassoLarsIC("aic") if trial else REGRESSOR
    propensity = DummyClassifier(strategy="prior") if trial else CLASSIFIER
    forest = CausalForestDML(
        model_y=outcome,
        model_t=propensity,
        discrete_treatment=True,
        n_estimators=200,
        min_samples_leaf=15,
        max_features=30,
        n_jobs=1,
        random_state=seed,
    ).fit(y[train], z[train], X=x[train])
    tester = DRTester(model_regression=outcome, model_propensity=propensity, cate=forest)
    tester.fit_nuisance(x[test], z[test], y[test])
    line = tester.evaluate_blp(x[test], x[train])
    # The bootstrap is for the curve's band, and the p-value does not use it.
    qini = tester.evaluate_uplift(x[test], x[train], metric="qini", n_bootstrap=2)
    return {
        "forest, BLP": stats.norm.sf(line.params[0] / line.errs[0]) <= ALPHA,
        "forest, Qini": qini.pvals[0] <= ALPHA,
    }


METHODS = {"analyze": by_analyze, "trend": by_trend, "forest": by_forest}


def benchtm(rng, k, design, modified):
    return *cohorts.benchtm(rng, design, modified), True


@cache
def cohorts_that_vary():
    effects = (cohorts.acic_own_effects(np.random.default_rng(0), j)[3] for j in range(10))
    return [j for j, own in enumerate(effects) if np.ptp(own) > 1e-6]


def acic(rng, k, design, modified):
    if design == "own effects":
        among = cohorts_that_vary()
        X, z, y, _ = cohorts.acic_own_effects(rng, among[k % len(among)])
    else:
        X, z, y, _ = cohorts.acic(rng, k % 10, modified * PLANTED)
    return X, z, y, {}, False


#: What draws a data set; and for each cell its design, whether the effect differs, and its runs.
PARTS = {
    "benchtm": (
        benchtm,
        [(design, False, 100) for design in cohorts.BENCHTM]
        + [(design, True, 100) for design in cohorts.BENCHTM],
    ),
    "acic": (acic, [("one effect", False, 200), ("planted", True, 60), ("own effects", True, 16)]),
}


@cache
def warm_up(method):
    """What a method loads at its first call in a process is not a data set's time."""
    rng = np.random.default_rng(0)
    METHODS[method](rng, *cohorts.confounded(rng, "linear", 300, 30)[:3], {}, True)


def run(part, design, modified, methods, seed, k):
    warnings.simplefilter("ignore", EffmodWarning)
    key, rows = [crc32(f"{part} {design} {modified}".encode()), seed, k], []
    study = PARTS[part][0](np.random.default_rng(key), k, design, modified)
    with threadpool_limits(1):
        for method in methods:
            warm_up(method)
            rng, start = np.random.default_rng([*key, crc32(method.encode())]), time.process_time()
            found = METHODS[method](rng, *study)
            seconds = time.process_time() - start
            rows += [{"method": m, "found": bool(f), "seconds": seconds} for m, f in found.items()]
    return rows


def summarised(design, modified, runs):
    for method, own in runs.groupby("method", sort=False):
        share = own["found"].mean()
        yield {
            "design": design,
            "method": method,
            "runs": len(own),
            "false findings": np.nan if modified else share,
            "power": share if modified else np.nan,
            "standard error": np.sqrt(share * (1 - share) / len(own)),
            "seconds": own["seconds"].mean(),
        }


def main():
    options = arguments(__doc__, list(PARTS), runs=0, estimators=tuple(METHODS))
    for part in options.parts:
        cells = {}
        for design, modified, runs in PARTS[part][1]:
            found = Parallel(options.jobs)(
                delayed(run)(part, design, modified, options.estimators, options.seed, k)
                for k in range(options.runs or runs)
            )
            cells[design, modified] = pd.DataFrame([row for rows in found for row in rows])
            if part == "benchtm" and design == "4":
                cells["1 to 4", modified] = pd.concat([cells[one, modified] for one in "1234"])
        show(part, [row for cell, runs in cells.items() for row in summarised(*cell, runs)], 3)


if __name__ == "__main__":
    main()
