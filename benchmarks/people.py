"""Subgroups of people: their power against subgroups of sets, and their level on divided sets.

`benchtm` is a randomised trial of 500 people with 30 covariates, matched in pairs. In `divided`,
some sets have members on both sides of the modifier, and any bias is the worst for the contrast.
It has 400 sets, as pairs, 1:3 or full matching, of which a third or a half are divided. Members
correlate at 0 or 0.7, and a planned test's baseline is only half right.
"""

import warnings
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special
from scipy.stats import poisson

from benchmarks import _cohorts as cohorts
from benchmarks._common import arguments, grid, shared_baselines, show
from effmod import (
    CrossFitDiscovery,
    EffmodWarning,
    OptimalMatcher,
    SubgroupDiscovery,
    SubmaxTest,
    SubmaxTree,
)
from effmod.result._result import result_of

ALL = ("discovery", "cross-fit", "tree", "all")


def benchtm(rng, estimators, design, modified, compared=True):
    X, z, y, event = cohorts.benchtm(rng, design, modified)
    people, found = {"treatment": z, "matched_set": OptimalMatcher().fit_predict(X, z), **event}, {}
    seed = int(rng.integers(2**31))
    for of in ("people", "sets") if compared else ("people",):
        models = {
            "discovery": SubgroupDiscovery(subgroups_of=of, random_state=seed),
            "cross-fit": CrossFitDiscovery(subgroups_of=of, random_state=seed),
            "tree": SubmaxTree(subgroups_of=of),
            "all": SubmaxTree(subgroups_of=of, search="all"),
        }
        with shared_baselines():
            found |= {f"{n}, {of}": models[n].fit(X, y, **people).reject_ for n in estimators}
    return found


def divided_sets(rng, kind, share, correlation, gamma, spread, n_sets=400):
    """Who is old, their standard normal noise, their own effect's deviation, treatment and sets."""
    sizes = {"pairs": 2, "1:3": 4}.get(kind) or rng.choice([2, 2, 3, 4, 6], n_sets)
    sets = np.repeat(np.arange(n_sets), sizes)
    starts, n = np.flatnonzero(np.diff(sets, prepend=-1)), len(sets)
    old = (rng.random(n_sets) < 0.35)[sets]
    # In a divided set, the first member is on the other side.
    old[starts] ^= rng.random(n_sets) < share
    noise = correlation**0.5 * rng.normal(size=n_sets)[sets]
    noise += (1 - correlation) ** 0.5 * rng.normal(size=n)
    own = spread * rng.normal(size=n)
    several_treated = ((rng.random(n_sets) < 0.3) & (kind == "full"))[sets]
    # What the contrast gains if this member is the lone one. Those above the mean are favoured.
    gain = np.where(old, 1 / 0.35, -1 / 0.65) * (noise + own / 2) * np.where(several_treated, -1, 1)
    favoured = gain > (np.bincount(sets, gain) / np.bincount(sets))[sets]
    draws = np.log(np.where(favoured, gamma, 1.0)) + rng.gumbel(size=n)
    z = (draws == np.maximum.reduceat(draws, starts)[sets]) ^ several_treated
    return 1 * old, noise, own, 1 * z, sets


def divided_outcomes(effect, noise, predictor):
    """y and any events, which rise with the noise; and the link's inverse."""
    if effect == "ratio":
        return poisson.ppf(special.ndtr(noise), np.exp(predictor)), {}, np.exp
    if effect == "odds_ratio":
        y = 1 * (special.ndtr(-noise) < special.expit(predictor - 1))
        return y, {}, lambda eta: special.expit(eta - 1)
    if effect == "hazard_ratio":
        return *cohorts.censored(-special.log_ndtr(noise) * np.exp(-predictor), 1.0), np.exp
    return predictor + noise, {}, lambda eta: eta


def divided(rng, estimators, kind, share, correlation, gamma, effect="difference"):
    """One effect for everyone, or on average for a difference; then one of 1 more for the old."""
    varied = effect == "difference"
    old, noise, own, z, sets = divided_sets(rng, kind, share, correlation, gamma, 0.5 * varied)
    people, columns = {"treatment": z, "matched_set": sets}, np.column_stack([1 - old, old])

    def tested(gap, **settings):
        y, event, mean = divided_outcomes(effect, noise, old + z * (0.5 + own + gap * old))
        # A baseline that is only half right.
        test = SubmaxTest(effect=effect, gamma=gamma, **settings)
        return y, result_of(test.fit(columns, y, baseline=mean(old / 2), **people, **event))

    if tuple(estimators) == ("all",):
        y, event, _ = divided_outcomes(effect, noise, old + z * (0.5 + own))
        X = np.column_stack([old, old + rng.normal(size=len(z)), rng.random(len(z))])
        tree = SubmaxTree(effect=effect, gamma=gamma, subgroups_of="people", adjust=None)
        return {"all": tree.set_params(search="all").fit(X, y, **people, **event).reject_}
    y, same = tested(0, calibration="profile")
    row, truth = (
        tested(1, null="no_effect")[1].deciding.effect(2),
        same.deciding.measure.reported(1.5),
    )
    found = {"planned": same.reject, "contrast": same.deciding.splits.passes(0, gamma)}
    if varied:
        tree = SubmaxTree(effect=effect, gamma=gamma, subgroups_of="people", adjust=None)
        found["tree"] = tree.fit(np.column_stack([old, rng.random(len(z))]), y, **people).reject_
    return found | {"covers": row["ci_low"] <= truth <= row["ci_high"]}


KINDS = ["pairs", "1:3", "full"]
#: The work, its cells, and the runs of each.
PARTS = {
    "benchtm": (benchtm, grid(design=cohorts.BENCHTM, modified=[True]), 200),
    "benchtm-level": (
        benchtm,
        grid(design=["1", "survival"], modified=[False], compared=[False]),
        400,
    ),
    "divided": (
        divided,
        grid(kind=KINDS, share=[0.33, 0.5], correlation=[0, 0.7], gamma=[1.5, 3]),
        1000,
    ),
    "divided-unbiased": (
        divided,
        grid(kind=KINDS, share=[0.5], correlation=[0, 0.7], gamma=[1]),
        1000,
    ),
    "divided-measures": (
        divided,
        [
            {"kind": kind, "share": 0.5, "correlation": 0.7, "gamma": gamma, "effect": effect}
            for effect in ("shift", "ratio", "odds_ratio", "hazard_ratio")
            for kind, gamma in (("full", 1), ("pairs", 1.5))
        ],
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
