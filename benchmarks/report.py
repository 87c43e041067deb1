"""The report of `analyze`: its interaction p-values under the null, its guide to Γ, its cost.

`uniform` has 400 runs of each outcome, on 20 confounded cohorts of 1,500 people with ten
covariates: numbers, 0/1 columns and factors. `guide` hides one covariate of 20,000 people, on whom
treatment has no effect, and matches on the others. The true bias is then the odds that the treated
of a pair has the higher outcome.
"""

import time
import warnings
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit
from scipy.stats import kstest
from threadpoolctl import threadpool_limits

from benchmarks import _cohorts as cohorts
from benchmarks._common import grid, show_parts
from benchmarks.analyze import analysed, matched_once
from effmod import EffmodWarning, OptimalMatcher, analyze
from effmod.baseline._strength import covariate_strengths
from tests.studies import rhc

N_COHORTS, LEVELS = 20, (0.01, 0.05, 0.25, 0.5, 0.75)
KINDS = {"x1": "number", "x2": "number", "x3": "number", "x5": "0/1", "x6": "0/1", "x8": "0/1"}
KINDS |= {"region": "factor", "grade": "factor"}
#: The covariate that is hidden, from a measured one and normal noise.
HIDDEN = {
    "normal": lambda a, noise: noise,
    "correlated at 0.8": lambda a, noise: 0.8 * a + 0.6 * noise,
    "0/1, a half": lambda a, noise: 1.5 * (noise > 0),
    "0/1, a tenth": lambda a, noise: 1.5 * (noise > 1.28),
}


def null_people(instance, n=1500):
    rng = np.random.default_rng([n, instance])
    X, z = cohorts.clinical_people(rng, n)
    levels = {"region": rng.choice(list("ABCDE"), n), "grade": rng.choice(["I", "II", "III"], n)}
    return X, levels, z


def null_runs(outcome, instance, seeds):
    """One effect for everyone, on the scale that `analyze` takes by default."""
    warnings.simplefilter("ignore", EffmodWarning)
    (X, levels, z), found = null_people(instance), []
    risk = X.to_numpy() @ [0.5, 0.3, 0.2, 0.1, 0.4, 0.3, 0.2, 0.3]
    with matched_once():
        for seed in seeds:
            rng, event = np.random.default_rng([crc32(outcome.encode()), *seed]), {}
            arm = rng.permutation(z) if outcome == "trial" else z
            if outcome == "censored":
                y, event = cohorts.clinical_outcomes(rng, X, arm, "hazard")
            elif outcome == "0/1":
                y = 1 * (rng.random(len(z)) < 0.1 + 0.5 * expit(risk - 1) + 0.1 * arm)
            else:
                y = risk + 0.3 * arm + rng.normal(size=len(z))
            result = analysed(X.assign(**levels), arm, y, event, randomized=outcome == "trial")
            found.append(result.forest.groupby("covariate")["pvalue_interaction"].first())
    return found


def uniform(options):
    rows, runs = [], options.runs or 400
    seeds = [[[options.seed, k] for k in range(j, runs, N_COHORTS)] for j in range(N_COHORTS)]
    for outcome in ("continuous", "0/1", "censored", "trial"):
        jobs = (delayed(null_runs)(outcome, j, seeds[j]) for j in range(N_COHORTS))
        table = pd.DataFrame([row for part in Parallel(options.jobs)(jobs) for row in part])
        for kind in dict.fromkeys(KINDS.values()):
            p = table[[name for name in KINDS if KINDS[name] == kind]].to_numpy().ravel()
            shares = {f"≤ {level}": np.mean(p <= level) for level in LEVELS}
            about = {"outcome": outcome, "covariate": kind, "p-values": len(p)}
            rows.append(about | shares | {"largest gap": kstest(p, "uniform").statistic})
    return rows


def guide_run(outcome, hidden, seed, n=20_000):
    """With no effect, the odds that the treated of a pair has the higher outcome are the bias."""
    rng = np.random.default_rng([crc32(f"{outcome}{hidden}".encode()), *seed])
    X, noise = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "b"]), rng.normal(size=n)
    u = HIDDEN[hidden](X["a"].to_numpy(), noise)
    z = rng.random(n) < expit(0.3 * X["a"].to_numpy() + 0.6 * u - 2)
    risk, event = 0.5 * X.to_numpy().sum(axis=1) + 0.6 * u, None
    if outcome == "censored":
        y, censoring = cohorts.censored(rng.exponential(np.exp(-risk)), rng.exponential(size=n))
        event = censoring["event"]
    elif outcome == "0/1":
        y = 1.0 * (rng.random(n) < expit(risk - 1))
    else:
        y = risk + rng.normal(size=n)
    guide = covariate_strengths(X.assign(u=u), z, y, event).loc["u", "gamma"]
    sets = OptimalMatcher().fit_predict(X, 1 * z).to_numpy(float, na_value=np.nan)
    rows = np.lexsort((~z, sets))[: 2 * z.sum()].reshape(-1, 2)
    lower = y[rows] < y[rows[:, ::-1]]
    wins = (lower if event is None else lower & event[rows]).sum(axis=0)
    return {"guide": guide, "true bias": wins.max() / wins.min()}


def guide(options):
    rows = []
    for cell in grid(outcome=["continuous", "0/1", "censored"], hidden=HIDDEN):
        seeds = [[options.seed, k] for k in range(options.runs or 20)]
        found = Parallel(options.jobs)(delayed(guide_run)(**cell, seed=seed) for seed in seeds)
        rows.append(cell | {"runs": len(seeds), **pd.DataFrame(found).mean()})
    return rows


def cost(options):
    """On RHC, in seconds of one thread. The first run also imports what each step needs."""
    rows, (data, roles) = [], rhc()
    for run in range(options.runs or 3):
        with threadpool_limits(1):
            start, result = time.process_time(), analyze(data, **roles)
            middle, _ = time.process_time(), str(result)
            printed, page = time.process_time(), result.to_html()
        times = np.diff([start, middle, printed, time.process_time()])
        row = dict(zip(["analyze", "answer", "report"], times, strict=True))
        ratio = {"answer and report over analyze": times[1:].sum() / times[0]}
        rows.append({"run": run + 1} | row | ratio | {"MB": len(page.encode()) / 1e6})
    return rows


PARTS = {"uniform": uniform, "guide": guide, "cost": cost}


def main():
    show_parts(__doc__, PARTS)


if __name__ == "__main__":
    main()
