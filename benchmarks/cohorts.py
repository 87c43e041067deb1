"""From a raw, confounded cohort to the verdict: matching, adjustment and each estimator.

The effect is the same for everyone, so each finding is false; only `acic-modified` and `acic-weak`
have a real one. ACIC 2016 needs `pip install --no-deps causallib`. We take its ten treatments and
response surfaces, and draw fresh noise.

The linear, curved, binary and well-matched cohorts have 2,000 people and three covariates, and the
large one 20,000 and eight. A clinical cohort has eight correlated covariates, the sicker are
treated more often, and the true ratio is 0.75. The clinical and large designs are 40 matched
cohorts, each with ten draws of outcomes. Every setting is the default, but for the measure.
"""

import warnings
from functools import partial
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import _cohorts as cohorts
from benchmarks._common import arguments, shared_baselines, show
from effmod import CrossFitDiscovery, EffmodWarning, OptimalMatcher, SubgroupDiscovery, SubmaxTree

# Matching reads no outcome, so a large or clinical cohort is matched once, for ten draws of them.
N_MATCHED = 40
ALL = ("discovery", "cross-fit", "tree", "all")


def confounded(rng, k, matching=(), **design):
    X, z, y, effect = cohorts.confounded(rng, **design)
    return (
        X,
        y,
        {"treatment": z, "matched_set": OptimalMatcher(**dict(matching)).fit_predict(X, z)},
        {},
        effect,
    )


def acic(rng, k, full=False, modifier=0.0, **settings):
    X, z, y, effect = cohorts.acic(rng, k % 10, modifier)
    people = {"treatment": z, "matched_set": cohorts.acic_sets(k % 10, full)}
    return X, y, people, settings, None if modifier else effect


def clinical(rng, k, n, kind):
    X, z, sets = cohorts.clinical_sets(n, k % N_MATCHED)
    y, event = cohorts.clinical_outcomes(rng, X, z, kind)
    measure = {"effect": "odds_ratio"} if "odds" in kind else {}
    return X, y, {"treatment": z, "matched_set": sets, **event}, measure, 0.75


def large(rng, k):
    X, z, sets = cohorts.large_sets(k % N_MATCHED)
    y, effect = cohorts.continuous_outcomes(rng, X.to_numpy().sum(axis=1) / 8**0.5, z)
    return X, y, {"treatment": z, "matched_set": sets}, {}, effect


def staggered(rng, k, prognostic):
    X, z, y, event, gain = cohorts.staggered(rng, prognostic)
    people = {"treatment": z, "matched_set": OptimalMatcher().fit_predict(X, z), **event}
    return X, y, people, {"effect": "restricted_mean", "horizon": 3}, gain


#: Each gives X, y, the other arguments of fit, the estimators' settings, and any common effect.
COHORTS = {
    "linear": partial(confounded, kind="linear"),
    "curved": partial(confounded, kind="curved"),
    "binary": partial(confounded, kind="binary"),
    "large": large,
    "curved-full": partial(confounded, kind="curved", matching={"n_controls": "full"}),
    "well-matched": partial(confounded, kind="linear", intercept=-1.5, strength=0.5),
    "acic": acic,
    "acic-full": partial(acic, full=True),
    "acic-modified": partial(acic, modifier=0.6),
    "acic-weak": partial(acic, modifier=0.35),
    "acic-weak-sets": partial(acic, modifier=0.35, subgroups_of="sets"),
    "staggered": partial(staggered, prognostic=False),
    "staggered-prognostic": partial(staggered, prognostic=True),
} | {
    f"{kind}-{n}": partial(clinical, n=n, kind=kind)
    for n, kinds in ((6000, ["hazard-curved", "hazard-tied", "odds-curved"]), (20_000, []))
    for kind in ("hazard", "odds", *kinds)
}


def run(name, seed, k, estimators):
    warnings.simplefilter("ignore", EffmodWarning)
    rng = np.random.default_rng([seed, crc32(name.removesuffix("-sets").encode()), k])
    X, y, people, measure, effect = COHORTS[name](rng, k)
    models = {
        "discovery": SubgroupDiscovery(random_state=k, **measure),
        "cross-fit": CrossFitDiscovery(random_state=k, **measure),
        "tree": SubmaxTree(**measure),
        "all": SubmaxTree(search="all", **measure),
    }
    with shared_baselines():
        found = {n: models[n].fit(X, y, **people).reject_ for n in estimators}
    if "tree" in estimators and effect is not None:
        overall = models["tree"].overall_effect()
        found["covers"] = overall["ci_low"] <= effect <= overall["ci_high"]
        found["error"] = overall["estimate"] - effect
        found["rematched"] = any(note.kind == "rematched" for note in models["tree"].notes_)
    if "all" in estimators:
        found |= {kind: kind in models["all"].passed_ for kind in ("cut", "trend", "omnibus")}
    return found


def main():
    options = arguments(__doc__, list(COHORTS), runs=400, estimators=ALL)
    for name in options.parts:
        jobs = (
            delayed(run)(name, options.seed, k, options.estimators) for k in range(options.runs)
        )
        results = pd.DataFrame(Parallel(options.jobs)(jobs)).astype(float)
        rows = [{"cohort": "all", "runs": options.runs, **results.mean()}]
        if name.startswith("acic"):
            by_cohort = results.groupby(results.index % 10 + 1)
            rows += [{"cohort": k, "runs": len(own), **own.mean()} for k, own in by_cohort]
        show(name, rows, 3)


if __name__ == "__main__":
    main()
