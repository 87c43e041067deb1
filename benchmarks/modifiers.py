"""What modifies the effect, and how surely: `search="all"`, rivals, intervals, curves and scales.

The designs of selection have 1,500 pairs, ten standard normal covariates and noise of 1 in a pair's
difference. `benchtm` is a trial of 500 people with 30 covariates, matched in pairs, beside the
trend test. The level of `search="all"` is in the other benchmarks.
"""

import time
import warnings
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special, stats

from benchmarks import _cohorts as cohorts
from benchmarks._common import arguments, grid, shared_baselines, show
from benchmarks._trend_test import trend_test
from effmod import EffmodWarning, OptimalMatcher, SubmaxTree
from effmod.result._result import result_of

EFFECTS = {
    "step 0.12": lambda X: 0.12 * (X["x0"] > 0),
    "step 0.2": lambda X: 0.2 * (X["x0"] > 0),
    "step 0.4": lambda X: 0.4 * (X["x0"] > 0),
    "line": lambda X: 0.15 * X["x0"],
    "U": lambda X: 0.3 * X["x0"] ** 2,
    "V": lambda X: 0.3 * X["x0"].abs(),
    "five": lambda X: 0.12 * X.iloc[:, :5].sum(axis=1) / 5**0.5,
    "ten": lambda X: 0.12 * X.sum(axis=1) / 10**0.5,
}


def selection(rng, effect, proxy=False, n=1500, n_covariates=10):
    """X, the differences, and each pair's true effect. With a `proxy`, x1 follows x0 at 0.9."""
    X = pd.DataFrame(rng.normal(size=(n, n_covariates))).add_prefix("x")
    if proxy:
        X["x1"] = 0.9 * X["x0"] + 0.19**0.5 * X["x1"]
    truth = EFFECTS[effect](X).to_numpy(float)
    return X, truth + rng.normal(size=n), truth


def power(rng, effect):
    X, y, _ = selection(rng, effect)
    explained = np.linalg.lstsq(X - X.mean(), y - y.mean(), rcond=None)[1][0] / y.var() / len(y)
    f = (1 / explained - 1) * (len(y) - 11) / 10
    found = {search: SubmaxTree(search=search).fit(X, y).reject_ for search in ("cuts", "all")}
    return found | {"F test": stats.f.sf(f, 10, len(y) - 11) <= 0.05}


def benchtm(rng, design):
    X, z, y, _ = cohorts.benchtm(rng, design)
    people = {"treatment": z, "matched_set": OptimalMatcher().fit_predict(X, z)}
    with shared_baselines():
        found = {s: SubmaxTree(search=s).fit(X, y, **people).reject_ for s in ("cuts", "all")}
    return found | {"trend test": trend_test(X, z, y, rng) <= 0.05}


def rivals(rng, effect, proxy):
    fit = result_of(SubmaxTree(search="all").fit(*selection(rng, effect, proxy)[:2])).deciding
    first = fit.passed["cut"].name if "cut" in fit.passed else None
    if proxy:
        return (
            {"on the proxy": first == "x1"} | {"x0 is a rival": "x0" in fit.rivals}
            if first == "x1"
            else {"on the proxy": False}
        )
    return {"split": bool(first)} | ({"no rival": not fit.rivals} if first else {})


def leaves(rng, effect, search):
    """Whether a leaf's interval covers its own pairs' average effect, given any split."""
    X, y, truth = selection(rng, effect)
    model = SubmaxTree(search=search).fit(X, y)
    if model.tree_.n_leaves == 1:
        return {"split": False}
    fit, leaf = result_of(model).deciding, model.apply(X)
    found = [(fit.effect(node), truth[leaf == node].mean()) for node in np.unique(leaf)]
    covers = [row["ci_low"] <= own <= row["ci_high"] for row, own in found]
    said = "likely overstated" in model.summary().finding
    return {"split": True, "covers": np.mean(covers), "both": all(covers), "overstated": said}


def curves(rng, effect, outcome):
    """Whether the band holds the whole curve. People are in pairs that ignore the covariate."""
    n = 1500 if outcome == "pairs" else 3000
    X, y, truth = selection(rng, effect, n=n, n_covariates=2)
    settings, people = {}, {}
    if outcome != "pairs":
        z, risk = np.arange(n) % 2, 0.4 * X["x0"].to_numpy() + 0.4 * X["x1"].to_numpy()
        people = {"treatment": z, "matched_set": np.arange(n) // 2}
        y = risk + z * truth + rng.normal(size=n)
    if outcome == "sites":
        people["cluster"] = site = np.arange(n) // 150
        X["x0"] = rng.normal(size=20)[site]
        y = risk + z * (EFFECTS[effect](X) + rng.normal(0, 0.3, 20)[site]) + rng.normal(size=n)
    elif outcome == "ratio":
        y, settings = rng.poisson(np.exp(risk + z * truth)), {"effect": outcome}
    elif outcome == "odds_ratio":
        y, settings = 1 * (rng.random(n) < special.expit(risk + z * truth - 1)), {"effect": outcome}
    elif outcome == "hazard_ratio":
        y, event = cohorts.censored(rng.exponential(np.exp(-risk - z * truth)), 0.5)
        people |= event
    fit = result_of(SubmaxTree(max_leaves=2, **settings).fit(X, y, **people)).deciding
    curve = fit.curve("x0")
    true = fit.measure.reported(EFFECTS[effect](pd.DataFrame({"x0": curve.index})).to_numpy())
    return {"covers": ((curve["ci_low"] <= true) & (true <= curve["ci_high"])).all()}


def scale(rng, outcome, rows, n=3000):
    """One ratio of 1.5 for everyone, and a baseline that grows with two covariates."""
    X, z = pd.DataFrame(rng.normal(size=(n, 4))).add_prefix("x"), np.tile([1, 0], n // 2)
    if rows == "pairs":
        X = X.iloc[np.arange(n) // 2]
    else:
        z = 1 * (rng.random(n) < special.expit(0.5 * X["x0"].to_numpy() - 0.6))
    mean = np.exp(0.5 * X["x0"] + 0.3 * X["x1"]).to_numpy() * 1.5**z
    y = rng.poisson(2 * mean) if outcome == "counts" else 1000 * mean * rng.lognormal(0, 0.8, n)
    if outcome == "costs with zeros":
        y = y * (rng.random(n) < 0.7)
    if rows == "pairs":
        model = SubmaxTree(search="all").fit(X.iloc[::2], y.reshape(-1, 2))
    else:
        sets = OptimalMatcher().fit_predict(X, z)
        model = SubmaxTree(search="all").fit(X, y, treatment=z, matched_set=sets)
    if not model.reject_:
        return {"found": False}
    return {"found": True, "says so": "ratio of means is not shown" in model.summary().finding}


def table(rng, search, noise, n=1000):
    """x0 is a strong modifier. Any claim about the rest is false."""
    X, y, truth = selection(rng, "step 0.4", n=n, n_covariates=5)
    X = X.assign(flag=rng.random(n) < 0.2, stage=rng.choice(list("ABC"), n))
    X["region"] = rng.integers(20, size=n).astype(str)
    if noise == "skewed":
        y = truth + rng.lognormal(size=n)
    model = SubmaxTree(search=search, effect="difference").fit(X, y)
    rest = model.modifier_table().drop(index="x0")
    return {
        "familywise": (rest["adjusted_pvalue"] <= 0.05).any(),
        "all cover": ((rest["ci_low"] <= 0) & (rest["ci_high"] >= 0)).all(),
        **{f"own, {name}": rest["pvalue"][name] <= 0.05 for name in ("x1", "flag", "region")},
    }


def factor(rng, n_levels):
    """The levels' effects have a standard deviation of 0.13."""
    X, y, truth = selection(rng, "line", n_covariates=5)
    levels = rng.integers(n_levels, size=len(y))
    effects = stats.zscore(rng.normal(size=n_levels))[levels]
    y, X["region"] = y - truth + 0.13 * effects, levels.astype(str)
    found = {
        "chi-square at 0.05 / 6": stats.f_oneway(*(y[levels == k] for k in range(n_levels))).pvalue
        <= 0.05 / 6
    }
    for search in ("cuts", "all"):
        fit = result_of(SubmaxTree(search=search).fit(X, y)).deciding
        found[f"{search}: tree"] = "region" in {one.name for one in fit.passed.values()}
        found[f"{search}: table"] = fit.covariate_pvalues["adjusted_pvalue"]["region"] <= 0.05
    return found


def sparse(rng, covariates, effect, n=1500):
    """One ratio of 8 for everyone, and hardly an event among the controls of any small group."""
    X = pd.DataFrame({"region": rng.integers(100, size=n).astype(str)})
    if covariates == "flags":
        X = pd.DataFrame(rng.random((n, 50)) < 0.035).add_prefix("x")
    y = 1 * (rng.random((n, 2)) < [0.16, 0.02])
    return {"all": SubmaxTree(search="all", effect=effect).fit(X, y).reject_}


def speed(rng, design):
    """The time of a fit with `search="all"`, over that with "cuts"; the least of three each."""
    people = {}
    if design.endswith("pairs"):
        X, y, _ = selection(rng, "line", n=int(design.split()[0]))
    else:
        X, z, y, _ = cohorts.benchtm(rng, "2") if design == "benchtm" else cohorts.acic(rng, 0, 0.6)
        people = {"treatment": z, "matched_set": OptimalMatcher().fit_predict(X, z)}
    seconds = {"cuts": np.inf, "all": np.inf}
    for search in [*seconds] * 3:
        start = time.perf_counter()
        SubmaxTree(search=search).fit(X, y, **people)
        seconds[search] = min(seconds[search], time.perf_counter() - start)
    return seconds | {"ratio": seconds["all"] / seconds["cuts"]}


SCALES = ["pairs", "shift", "sites", "ratio", "odds_ratio", "hazard_ratio"]
#: The work, its cells, and the runs of each.
PARTS = {
    "power": (power, grid(effect=["step 0.2", "five", "ten"]), 1000),
    "benchtm": (benchtm, grid(design="1234"), 300),
    "rivals": (
        rivals,
        grid(effect=["step 0.12", "step 0.2"], proxy=[True])
        + grid(effect=["step 0.2", "step 0.4"], proxy=[False]),
        1000,
    ),
    "leaves": (leaves, grid(effect=["step 0.12"], search=["cuts", "all"]), 1500),
    "curves": (curves, grid(effect=["line", "U", "V"], outcome=SCALES), 300),
    "scale": (
        scale,
        grid(outcome=["counts", "costs", "costs with zeros"], rows=["pairs", "people"]),
        100,
    ),
    "table": (table, grid(search=["cuts", "all"], noise=["normal", "skewed"]), 1000),
    "factor": (factor, grid(n_levels=[10, 40]), 300),
    "sparse": (sparse, grid(covariates=["levels", "flags"], effect=["ratio", "odds_ratio"]), 1000),
    "speed": (
        speed,
        grid(design=["1500 pairs", "20000 pairs", "500000 pairs", "benchtm", "ACIC"]),
        1,
    ),
}


def run(part, cell, seed):
    warnings.simplefilter("ignore", EffmodWarning)
    rng = np.random.default_rng([crc32(repr(cell).encode()), *seed])
    return PARTS[part][0](rng, **cell)


def main():
    options = arguments(__doc__, list(PARTS), runs=0)
    for part in options.parts:
        rows, (_, cells, runs) = [], PARTS[part]
        for cell in cells:
            seeds = [[options.seed, k] for k in range(options.runs or runs)]
            jobs = (delayed(run)(part, cell, seed) for seed in seeds)
            results = Parallel(1 if part == "speed" else options.jobs)(jobs)
            rows.append(cell | {"runs": len(seeds), **pd.DataFrame(results).astype(float).mean()})
        show(part, rows, 3)


if __name__ == "__main__":
    main()
