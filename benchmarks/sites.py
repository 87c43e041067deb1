"""Sites, sampling weights, rates and Project STAR: false findings, coverage and power.

In `sites` the effect is the same for everyone on average, but varies between sites or comes with a
site's own level. X has two covariates of the person and two of the site. In `across`, pairs cross
sites, and a covariate of the site confounds along a curve. `bias` has a row per pair, and the worst
hidden bias for the contrast across a site's covariate; in `twins` that bias picks one of two sites.
The planned test has the profile calibration and, with a row per person, a baseline. Its intervals
are those for everyone, for subgroups and for contrasts. A design of sites has 1,000 to 1,800
people, in sites of unequal sizes.
"""

import warnings
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

from benchmarks._cohorts import censored, star_pairs
from benchmarks._common import arguments, grid, shared_baselines, show
from effmod import (
    CrossFitDiscovery,
    EffmodWarning,
    InputError,
    OptimalMatcher,
    SubgroupDiscovery,
    SubmaxTest,
    SubmaxTree,
    predict_baseline,
)

ALL = ("planned", "discovery", "cross-fit", "tree", "all")
#: The standard deviation of a site's own term, beside noise of 1: a correlation of 0.05.
SPREAD = (0.05 / 0.95) ** 0.5


def site_people(rng, n_sites, n, whole, unequal=True, across=False):
    """X, the treatment, the sites, and pairs. They cross sites if `whole` ones are treated.

    They also do with `across`, where people in large sites are treated more often.
    """
    shares = rng.lognormal(0, 0.6 * unequal, n_sites)
    site = np.repeat(np.arange(n_sites), 2 * np.ceil(shares / shares.sum() * n / 2).astype(int))
    X = site_covariates(rng, site)
    if whole:
        z = (rng.permutation(n_sites) % 2)[site]
        return X, z, site, OptimalMatcher().fit_predict(X, z)
    odds = 0.4 * X["age"].to_numpy() - 0.3 + (0.5 * X["beds"].to_numpy() - 0.4) * across
    z = 1 * (rng.random(len(site)) < special.expit(odds))
    if across:
        return X, z, site, OptimalMatcher().fit_predict(X, z)
    return X, z, site, OptimalMatcher(exact="site").fit_predict(X.assign(site=site), z)


def site_covariates(rng, site):
    n_sites = site.max() + 1
    X = pd.DataFrame({"age": rng.normal(size=len(site)), "male": rng.integers(2, size=len(site))})
    X["urban"], X["beds"] = (rng.permutation(n_sites) % 2)[site], rng.normal(size=n_sites)[site]
    return X


def site_outcomes(rng, X, z, site, whole, outcome, gap=0.0, curve=0.0):
    """The outcome, any events, and the true overall effect."""
    n, (level, own) = len(z), rng.normal(0, SPREAD, (2, site.max() + 1))[:, site]
    risk, own = 0.5 * X["age"].to_numpy() + 0.2 * X["urban"].to_numpy(), 2 * own * (not whole)
    risk = risk + curve * (X["beds"].to_numpy() + 1).clip(-2, 2) ** 2
    if outcome == "continuous":
        return risk + level + z * (0.3 + own + gap * X["male"]) + rng.normal(size=n), {}, 0.3
    if outcome == "binary":
        chance = 0.15 + 0.4 * special.expit(2 * risk) + 0.45 * level + z * (0.1 + 0.2 * own)
        return 1 * (rng.random(n) < chance), {}, 0.1
    # With sites' own hazards the ratio over all sites has no closed form, unless it is 1.
    time = rng.exponential(np.exp(-risk - 1.2 * level - (z - 0.5) * own))
    return *censored(time, rng.uniform(0.5, 3, n)), 1.0


def verdicts(X, y, people, estimators, seed, truth=None, planned=None, **settings):
    """Each estimator's verdict and, given the `truth`, whether the intervals cover it."""
    test, found = SubmaxTest(calibration="profile", **settings), {}
    models = {
        "discovery": SubgroupDiscovery(test=SubmaxTest(**settings), random_state=seed),
        "cross-fit": CrossFitDiscovery(test=test, random_state=seed),
        "tree": SubmaxTree(**settings),
        "all": SubmaxTree(search="all", **settings),
    }
    with shared_baselines():
        for name in (name for name in estimators if name in models):
            try:
                found[name] = models[name].fit(X, y, **people).reject_
            except InputError:
                found[f"{name} refused"] = True
    if "planned" in estimators and planned:
        columns = pd.get_dummies(X[planned].astype(str))
        if "treatment" in people:
            given = {key: value for key, value in people.items() if key != "sampling_weight"}
            people = people | {"baseline": predict_baseline(X, y, **given)}
        found["planned"] = test.fit(columns, y, **people).reject_
        for name, row in (
            ("all", test.overall_effect()),
            *test.subgroup_table().iloc[1::2].iterrows(),
        ):
            if truth is not None:
                found[f"covers {name}"] = row["ci_low"] <= truth <= row["ci_high"]
        for name in planned if truth is not None else ():
            row = test.contrast(f"{name}_0", f"{name}_1")
            same = 1.0 * test.effect_.endswith("ratio")
            found[f"covers gap {name}"] = row["ci_low"] <= same <= row["ci_high"]
    return found


def sites(rng, estimators, n_sites, treated, outcome):
    whole, n = treated == "sites", max(1000, 6 * n_sites)
    X, z, site, sets = site_people(rng, n_sites, n, whole, across=treated == "across")
    y, event, truth = site_outcomes(
        rng, X, z, site, whole, outcome, curve=0.2 * (treated == "across")
    )
    people = {"treatment": z, "matched_set": sets, "cluster": site, **event}
    return verdicts(X, y, people, estimators, int(rng.integers(2**31)), truth, ["male", "urban"])


def bias(rng, estimators, n_sites, treated, outcome, across, n=900):
    """Exact pairs, within a site or between twin sites. Of two members, or of the twins, the bias
    treats the one that widens the contrast."""
    # With so few twins, a smaller bias would mislead no test.
    whole, gamma = treated == "sites", 3 if treated == "sites" else 1.5
    shares = rng.lognormal(0, 0.6, n_sites // (1 + whole))
    unit = np.repeat(np.arange(len(shares)), np.ceil(shares / shares.sum() * n).astype(int))
    X, site = site_covariates(rng, unit), (2 * unit[:, None] + [0, 1]) // (2 - whole)
    # Each member's outcome under control, and under treatment with the same noise.
    seed, members = rng.integers(2**31), X.loc[X.index.repeat(2)]
    arms = [
        site_outcomes(
            np.random.default_rng(seed),
            members,
            np.full(site.size, z),
            site.ravel(),
            whole,
            outcome,
        )
        for z in (0, 1)
    ]
    y = np.array([np.reshape(y, (-1, 2)) for y, *_ in arms])
    event = np.array([np.reshape(one.get("event", 0 * y[0]), (-1, 2)) for _, one, _ in arms])
    gain = (y - event).sum(axis=0) @ [1, -1] * (2 * X[across].to_numpy() - 1)
    moved = unit if whole else np.arange(len(unit))
    follows = rng.random(moved.max() + 1) < gamma / (1 + gamma)
    first = 1 * ((np.bincount(moved, gain) > 0) != follows)[moved]
    seen = [1, 0], np.arange(len(unit))[:, None], np.column_stack([first, 1 - first])
    people = {"cluster": site[seen[1:]]} | ({"event": event[seen]} if arms[0][1] else {})
    planned, truth = [across], arms[0][2]
    found = verdicts(X, y[seen], people, estimators, int(seed), truth, planned, gamma=gamma)
    if "tree" in estimators:
        found["tree at 1"] = SubmaxTree().fit(X, y[seen], **people).reject_
    return found


def power(rng, estimators, whole):
    X, z, site, sets = site_people(rng, 60, 3000, whole, unequal=False)
    y = site_outcomes(rng, X, z, site, whole, "continuous", gap=0.5)[0]
    tree = SubmaxTree().fit(X, y, treatment=z, matched_set=sets, cluster=site)
    return {"tree": "male" in tree.tree_.features_used}


def weights(rng, estimators, sampled, n=3000):
    """The effect is 0.5, but in a `hidden` tenth, whom X does not show and who are sampled at ten
    times the rate. Or the treated of one cell of X are sampled at four times the rate."""
    if sampled == "hidden":
        X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
        rare, z = rng.random(n) < 10 / 19, 1 * (rng.random(n) < special.expit(0.5 * X["x1"] - 0.7))
        y, weight = X["x1"] + rare + z * (0.5 + 2 * rare), np.where(rare, 1, 10)
        X["male"], truth, matcher = rng.integers(2, size=n), 0.7, OptimalMatcher()
    else:
        X = pd.DataFrame(rng.integers(2, size=(3 * n, 2)), columns=["male", "old"])
        z = 1 * (rng.random(3 * n) < 0.3)
        weight = np.where(z & X["male"] & X["old"], 1.25, 5)
        kept = rng.random(3 * n) < 1 / weight
        X, z, weight = X[kept], z[kept], weight[kept]
        y, truth, matcher = X["old"] + 0.5 * z, 0.5, OptimalMatcher(exact=["male", "old"])
    y, sets = y + rng.normal(size=len(y)), matcher.fit_predict(X, z, sampling_weight=weight)
    people, seed = {"treatment": z, "matched_set": sets}, int(rng.integers(2**31))
    row = SubmaxTree(effect="difference").fit(X, y, **people).overall_effect()
    people["sampling_weight"] = weight
    found = verdicts(X, y, people, estimators, seed, truth, ["male"], effect="difference")
    return found | {"covers unweighted": row["ci_low"] <= truth <= row["ci_high"]}


def rates(rng, estimators, counted, n=1500):
    """Exact pairs and one rate ratio. A death ends the time at risk; or for visits, it is shorter
    for the treated of one cell."""
    X = pd.DataFrame({"male": rng.integers(2, size=n), "age": rng.integers(8, size=n)})
    X, z = X.loc[X.index.repeat(2)].reset_index(drop=True), np.tile([1, 0], n)
    rate = 0.004 * 1.7 ** X["age"] * 3.0 ** X["male"] * 2.0**z
    if counted == "deaths":
        years = rng.exponential(1 / rate).clip(max=10)
        y = 1 * (years < 10)
    else:
        years = rng.uniform(5, 15, 2 * n) * np.where(z & X["male"] & (X["age"] > 4), 0.4, 1)
        y = rng.poisson(rate * years)
    people = {"treatment": z, "matched_set": np.arange(2 * n) // 2, "exposure": years}
    return verdicts(X, y, people, estimators, int(rng.integers(2**31)), 2.0, ["male"])


def star(rng, estimators, clustered):
    """Five random numbers for each school stand in for covariates."""
    y, z, sets, school = star_pairs()
    X = pd.DataFrame(rng.normal(size=(school.max() + 1, 5))[school]).add_prefix("x")
    people = {"treatment": z, "matched_set": sets, "cluster": school if clustered else None}
    return verdicts(X, y, people, estimators, int(rng.integers(2**31)))


SIZES, OUTCOMES = [20, 60, 300], ["continuous", "binary", "censored"]
CELLS = {"n_sites": SIZES, "treated": ["sites", "people"], "outcome": OUTCOMES}
#: The work, its cells, and the runs of each.
PARTS = {
    "sites": (sites, grid(**CELLS), 400),
    "across": (sites, grid(**CELLS | {"n_sites": [20, 60], "treated": ["across"]}), 400),
    "bias": (bias, grid(**CELLS | {"treated": ["people"]}, across=["urban"]), 1000),
    "twins": (
        bias,
        grid(**CELLS | {"n_sites": [300], "treated": ["sites"]}, across=["urban"]),
        400,
    ),
    "power": (power, grid(whole=[True, False]), 200),
    "weights": (weights, grid(sampled=["hidden", "by treatment"]), 400),
    "rates": (rates, grid(counted=["deaths", "visits"]), 400),
    "star": (star, grid(clustered=[True, False]), 400),
}


def run(part, cell, seed, estimators):
    warnings.simplefilter("ignore", EffmodWarning)
    rng = np.random.default_rng([crc32(repr(cell).encode()), *seed])
    return PARTS[part][0](rng, estimators, **cell)


def main():
    options = arguments(__doc__, list(PARTS), runs=0, estimators=ALL)
    for part in options.parts:
        _, cells, runs = PARTS[part]
        for cell in cells:
            seeds = [[options.seed, k] for k in range(options.runs or runs)]
            jobs = (delayed(run)(part, cell, seed, options.estimators) for seed in seeds)
            results = pd.DataFrame(Parallel(options.jobs)(jobs)).astype(float)
            rates = results.mean().where(
                ~results.columns.str.endswith("refused"), results.sum() / len(seeds)
            )
            show(part, [cell | {"runs": len(seeds), **rates}], 3)


if __name__ == "__main__":
    main()
