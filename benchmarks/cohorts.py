"""From a raw, confounded cohort to the verdict: matching, adjustment and each estimator.

The effect is the same for everyone, so each finding is false; only `acic-modified` has a real one.
ACIC 2016 needs `pip install --no-deps causallib`.
"""

import warnings
from functools import cache, partial
from unittest.mock import patch
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks._cohorts import acic, acic_files, confounded
from benchmarks._common import arguments, show
from effmod import (
    CrossFitDiscovery,
    OptimalMatcher,
    SmallSubgroupWarning,
    SubgroupDiscovery,
    SubmaxTree,
)
from effmod.baseline._predict import Cohort
from effmod.result._notes import cautions
from effmod.result._result import result_of

#: How to draw the cohort, how to match it, and the share of the runs that it gets.
COHORTS = {
    "linear": (partial(confounded, kind="linear"), {}, 1),
    "curved": (partial(confounded, kind="curved"), {}, 1),
    "binary": (partial(confounded, kind="binary"), {}, 1),
    "large": (partial(confounded, kind="linear", n=20_000, n_covariates=8), {}, 0.25),
    "curved-full": (partial(confounded, kind="curved"), {"n_controls": "full"}, 1),
    "well-matched": (partial(confounded, kind="linear", intercept=-1.5, strength=0.5), {}, 0.5),
    "acic": (acic, {}, 0.5),
    "acic-modified": (partial(acic, modifier=0.6), {}, 0.25),
}
ONLY = {"curved-full": ["tree"], "well-matched": ["tree"], "acic-modified": ["cross-fit", "tree"]}


@cache
def acic_sets(instance):
    X, truth = acic_files(instance)
    return OptimalMatcher().fit_predict(X, truth["z"])


def shared_baselines():
    """The estimators would each fit the same baseline to the whole cohort; once is enough."""
    fit, known = Cohort.baseline, {}

    def once(cohort, sets, *arguments):
        key = np.sort(sets.rows).tobytes()
        if key not in known:
            known[key] = fit(cohort, sets, *arguments)
        return known[key]

    return patch.object(Cohort, "baseline", once)


def run(name, seed, k):
    warnings.simplefilter("ignore", SmallSubgroupWarning)
    rng, (draw, matching, _) = np.random.default_rng([seed, crc32(name.encode()), k]), COHORTS[name]
    if name.startswith("acic"):
        (X, z, y, effect), sets = draw(rng, k % 10), acic_sets(k % 10)
    else:
        X, z, y, effect = draw(rng)
        sets = OptimalMatcher(**matching).fit_predict(X, z)
    models = {
        "unadjusted cross-fit": CrossFitDiscovery(adjust=None, random_state=k),
        "discovery": SubgroupDiscovery(random_state=k),
        "cross-fit": CrossFitDiscovery(random_state=k),
        "tree": SubmaxTree(),
    }
    models = {n: model for n, model in models.items() if n in ONLY.get(name, models)}
    with shared_baselines():
        found = {n: m.fit(X, y, treatment=z, matched_set=sets).reject_ for n, m in models.items()}
    found["warned"] = any(c.kind == "poor_overlap" for c in cautions(result_of(models["tree"])))
    for label, n in (("holdout", "discovery"), ("all sets", "tree")):
        if n in models and name != "acic-modified":
            overall = models[n].overall_effect()
            found[f"covers, {label}"] = overall["ci_low"] <= effect <= overall["ci_high"]
            found[f"|error|, {label}"] = abs(overall["estimate"] - effect)
    return found


def main():
    options = arguments(__doc__, list(COHORTS), runs=400)
    for name in options.parts:
        runs = round(options.runs * COHORTS[name][2])
        results = Parallel(options.jobs)(delayed(run)(name, options.seed, k) for k in range(runs))
        show(name, [{"runs": runs, **pd.DataFrame(results).mean()}], 3)


if __name__ == "__main__":
    main()
