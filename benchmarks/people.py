"""Subgroups of people: their power against subgroups of sets, and their level on divided sets.

`benchtm` is a randomised trial of 500 people with 30 covariates, matched in pairs. In `divided`,
some sets have members on both sides of the modifier, and any bias is the worst for the contrast.
"""

import warnings
from itertools import product
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import _cohorts as cohorts
from benchmarks._common import arguments, shared_baselines, show
from effmod import (
    CrossFitDiscovery,
    EffmodWarning,
    OptimalMatcher,
    SubgroupDiscovery,
    SubmaxTest,
    SubmaxTree,
)
from effmod.result._result import result_of

ALL = ("discovery", "cross-fit", "tree")


def benchtm(rng, estimators, design, modified, compared=True):
    X, z, y, event = cohorts.benchtm(rng, design, modified)
    people, found = {"treatment": z, "matched_set": OptimalMatcher().fit_predict(X, z), **event}, {}
    seed = int(rng.integers(2**31))
    for of in ("people", "sets") if compared else ("people",):
        models = {
            "discovery": SubgroupDiscovery(subgroups_of=of, random_state=seed),
            "cross-fit": CrossFitDiscovery(subgroups_of=of, random_state=seed),
            "tree": SubmaxTree(subgroups_of=of),
        }
        with shared_baselines():
            found |= {f"{n}, {of}": models[n].fit(X, y, **people).reject_ for n in estimators}
    return found


def divided_sets(rng, kind, share, correlation, gamma, gap, n_sets=400):
    """X, y, the treatment, and the sets. Effects vary about their mean."""
    sizes = {"pairs": 2, "1:3": 4}.get(kind) or rng.choice([2, 2, 3, 4, 6], n_sets)
    sets = np.repeat(np.arange(n_sets), sizes)
    starts, n = np.flatnonzero(np.diff(sets, prepend=-1)), len(sets)
    old = (rng.random(n_sets) < 0.35)[sets]
    # In a divided set, the first member is on the other side.
    old[starts] ^= rng.random(n_sets) < share
    untreated = correlation**0.5 * rng.normal(size=n_sets)[sets]
    untreated += (1 - correlation) ** 0.5 * rng.normal(size=n) + old
    effects = 0.5 + gap * old + 0.5 * rng.normal(size=n)
    several_treated = ((rng.random(n_sets) < 0.3) & (kind == "full"))[sets]
    # What the contrast gains if this member is the lone one. Those above the mean are favoured.
    gain = np.where(old, 1 / 0.35, -1 / 0.65) * (untreated - old + (effects - 0.5 - gap * old) / 2)
    gain *= np.where(several_treated, -1, 1)
    favoured = gain > (np.bincount(sets, gain) / np.bincount(sets))[sets]
    draws = np.log(np.where(favoured, gamma, 1.0)) + rng.gumbel(size=n)
    z = (draws == np.maximum.reduceat(draws, starts)[sets]) ^ several_treated
    X = pd.DataFrame({"old": 1 * old, "noise": rng.random(n)})
    return X, untreated + z * effects, 1 * z, sets


def divided(rng, estimators, kind, share, correlation, gamma):
    found = {}
    for gap in (0.0, 1.0):
        X, y, z, sets = divided_sets(rng, kind, share, correlation, gamma, gap)
        people = {"treatment": z, "matched_set": sets}
        columns = pd.DataFrame({"young": 1 - X["old"], "old": X["old"]})
        # A baseline that is only half right.
        test = SubmaxTest(effect="difference", gamma=gamma, calibration="profile")
        test.fit(columns, y, baseline=0.5 * X["old"], **people)
        if gap:
            row = result_of(test).deciding.effect(2)
            return found | {"covers": row["ci_low"] <= 0.5 + gap <= row["ci_high"]}
        found["planned"], splits = test.reject_, result_of(test).deciding.splits
        found["contrast"] = splits.passes(0, gamma)
        tree = SubmaxTree(effect="difference", gamma=gamma, subgroups_of="people", adjust=None)
        found["tree"] = tree.fit(X, y, **people).reject_
    return found


def grid(**choices):
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


#: The work, its cells, and the runs of each.
PARTS = {
    "benchtm": (benchtm, grid(design=cohorts.BENCHTM, modified=[True]), 200),
    "benchtm-people": (
        benchtm,
        grid(design=cohorts.BENCHTM, modified=[True], compared=[False]),
        400,
    ),
    "benchtm-level": (
        benchtm,
        grid(design=["1", "survival"], modified=[False], compared=[False]),
        400,
    ),
    "divided": (
        divided,
        grid(
            kind=["pairs", "1:3", "full"],
            share=[0.33, 0.5],
            correlation=[0, 0.7],
            gamma=[1, 1.5, 3],
        ),
        1000,
    ),
}


def run(part, cell, seed, estimators):
    warnings.simplefilter("ignore", EffmodWarning)
    rng = np.random.default_rng([crc32(repr(cell).encode()), *seed])
    return PARTS[part][0](rng, estimators, **cell)


def main():
    options = arguments(__doc__, list(PARTS), runs=0, estimators=ALL)
    for part in options.parts:
        rows, (_, cells, runs) = [], PARTS[part]
        for cell in cells:
            seeds = [[options.seed, k] for k in range(options.runs or runs)]
            jobs = (delayed(run)(part, cell, seed, options.estimators) for seed in seeds)
            rates = pd.DataFrame(Parallel(options.jobs)(jobs)).astype(float).mean()
            rows.append(cell | {"runs": len(seeds), **rates})
        show(part, rows, 3)


if __name__ == "__main__":
    main()
