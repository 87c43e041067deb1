"""Power for one planned factor, beside that of the usual regression's test of an interaction."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

from benchmarks import _designs as d
from benchmarks._common import show
from effmod import FactorSubgroups, SubmaxTest


def five_points(rng, old, theta, shape):
    level = rng.normal(3, 1, shape)
    return level.round().clip(1, 5), (level + theta).round().clip(1, 5)


def poisson(rng, old, theta, shape):
    return rng.poisson(1.0, shape), rng.poisson(1.0 + theta, shape)


DESIGNS = {
    "Poisson": d.Design("auto", poisson, 0.1, 0.35),
    "Poisson, rates 0.4 and 2": d.Design("auto", d.counts(np.add), 0.1, 0.4),
    "five points": d.Design("auto", five_points, 0.1, 0.32),
    "odds ratio": d.Design("odds_ratio", d.odds(0.1, 0.5), 1.5, 2.8),
    "odds ratio, rare, 1:3": d.Design("odds_ratio", d.odds(0.02, 0.1), 1.5, 3.0, size=4),
    "hazard ratio": d.Design("hazard_ratio", d.hazards(0.5), 0.9, 0.6, censoring=0.7),
    "hazard ratio, 1:2": d.Design("hazard_ratio", d.hazards(0.5), 0.9, 0.65, size=3, censoring=0.7),
}
N_SETS = 1500


def robust_wald(y, old):
    """Least squares of the pairs' differences on the factor, with a sandwich variance."""
    groups = [y[old == age, 0] - y[old == age, 1] for age in (0, 1)]
    return (groups[1].mean() - groups[0].mean()) ** 2 / sum(g.var(ddof=1) / len(g) for g in groups)


def conditional_likelihood_ratio(y, event, old):
    """Conditional logistic or stratified Cox regression: at each event, was it the treated's?"""
    if event is None:
        cases = y.sum(axis=1)
        used = (cases > 0) & (cases < y.shape[1])
        won, against, age = y[used, 0], (y.shape[1] - cases[used]) / cases[used], old[used]
    else:
        sets, members = np.nonzero(event & (y <= y[:, :1]))
        against = (y[sets, 1:] >= y[sets, members][:, None]).sum(axis=1)
        won, against, age = (a[against > 0] for a in (members == 0, against, old[sets]))

    def least(rows):
        return minimize_scalar(
            lambda b: np.log(np.exp(b) + against[rows]).sum() - b * won[rows].sum()
        ).fun

    return 2 * (least(age >= 0) - least(age == 0) - least(age == 1))


def run(name, seed):
    warnings.simplefilter("ignore")
    design = DESIGNS[name]
    X, y, others = design.draw(np.random.default_rng(seed), N_SETS)
    test = SubmaxTest(effect=design.effect, calibration="profile")
    test.fit(FactorSubgroups().fit_transform(X[["old"]]), y, **others)
    old, interval = X["old"].to_numpy(), test.overall_effect()
    if design.effect == "auto":
        theirs = robust_wald(y, old)
    else:
        theirs = conditional_likelihood_ratio(y, others.get("event"), old)
    return {
        "effmod": test.reject_,
        "regression": theirs > chi2.isf(0.05, 1),
        "collapsed intervals": interval["ci_low"] == interval["ci_high"],
    }


def against_regression(options):
    rows = []
    for name in DESIGNS:
        jobs = (delayed(run)(name, [options.seed, k]) for k in range(options.runs))
        rows.append({"design": name, **pd.DataFrame(Parallel(options.jobs)(jobs)).mean()})
    show(f"{N_SETS:,} sets, profile calibration. Targets: within 0.05; for ratios, 0.07", rows, 3)
