"""The level: how often each test rejects a true null, flags a subgroup, or misses an effect.

In no design does the effect differ between subgroups. Under bias, the member with the higher
(or, in alternate leaves, the lower) untreated outcome has Γ times the odds of being treated.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import binom

from benchmarks._common import arguments, show
from effmod import CrossFitDiscovery, SmallSubgroupWarning, SubmaxTest

NOISE = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "t2": lambda rng, shape: rng.standard_t(2, shape),
    "lognormal": lambda rng, shape: rng.lognormal(size=shape),
    "poisson": lambda rng, shape: rng.poisson(1.5, shape),
    "zeros": lambda rng, shape: rng.lognormal(size=shape) * (rng.random(shape) < 0.3),
    "likert": lambda rng, shape: rng.normal(3, 1, shape).round().clip(1, 5),
    "uniform": lambda rng, shape: rng.random(shape),
}


@dataclass
class Design:
    leaves: tuple[int, ...]
    noise: str = "normal"
    spreads: tuple[float, ...] = (1, 1, 1)
    effect: float = 0.5
    decimals: int = 12
    #: For a binary outcome, each leaf's untreated risk.
    risks: tuple[float, ...] = ()
    size: int = 2
    gamma: float = 1.0
    #: The effect reaches this share of the people, alike in every leaf.
    reached: float = 1.0
    #: Each leaf's share of sets whose members have the same untreated outcome.
    tied: tuple[float, ...] = (0, 0, 0)
    #: Which way the bias pushes in each leaf.
    pushes: tuple[int, ...] = (1, -1, 1)

    def draw(self, rng):
        leaf = np.repeat(np.arange(len(self.leaves)), self.leaves)
        noise = NOISE["uniform" if self.risks else self.noise](rng, (len(leaf), self.size))
        if self.risks:
            risk = np.array(self.risks)[leaf, None]
            untreated, treated = 1.0 * (noise < risk), 1.0 * (noise < risk + self.effect)
        else:
            untreated = (noise * np.array(self.spreads)[leaf, None]).round(self.decimals)
            untreated *= rng.random((len(leaf), 1)) >= np.array(self.tied)[leaf, None]
            treated = untreated + self.effect * (rng.random(noise.shape) < self.reached)
        level = (untreated + treated) * np.array(self.pushes)[leaf, None]
        odds = np.where(level > level.mean(axis=1, keepdims=True), self.gamma, 1.0)
        # The largest of log odds plus Gumbel noise is a draw in proportion to the odds.
        order = np.argsort(-np.log(odds) - rng.gumbel(size=odds.shape), axis=1)
        y = np.take_along_axis(untreated, order, axis=1)
        y[:, 0] = treated[np.arange(len(y)), order[:, 0]]
        return leaf, y


DESIGNS = {
    "normal": Design((500, 500)),
    "unequal": Design((1400, 60), spreads=(1, 3)),
    "three-spreads": Design((600, 300, 100), spreads=(1, 4, 0.2)),
    "t2": Design((500, 300, 200), "t2"),
    "skewed": Design((800, 200), "lognormal", spreads=(1, 2)),
    "poisson": Design((600, 400), "poisson", effect=0),
    "zero-inflated": Design((600, 400), "zeros", effect=0),
    "one-decimal": Design((600, 400), decimals=1, effect=0.3),
    "zeros-in-one-leaf": Design((500, 500), spreads=(1.5, 1), tied=(0.11, 0)),
    "poisson-small-effect": Design((1200, 800), "poisson", effect=1, reached=0.15),
    "likert-small-effect": Design((400, 100), "likert", effect=1, reached=0.12),
    "binary": Design((500, 300, 200), risks=(0.1, 0.3, 0.5), effect=0.1),
    "binary-sets": Design((400, 200), risks=(0.2, 0.5), effect=0.1, size=3),
    "skewed-sets": Design((400, 200), "lognormal", spreads=(1, 2), size=3),
    "bias-1.5": Design((700, 300), spreads=(1, 2), gamma=1.5),
    "bias-2": Design((500, 500), "t2", gamma=2),
    "bias-2-one-way": Design((700, 300), spreads=(1, 5), gamma=2, pushes=(1, 1)),
    "bias-1.5-binary": Design((600, 400), risks=(0.3, 0.5), effect=0.1, gamma=1.5),
    "bias-2-sets": Design((300, 300), size=3, gamma=2),
}


def run(design, seed):
    warnings.simplefilter("ignore", SmallSubgroupWarning)
    rng = np.random.default_rng(seed)
    leaf, y = design.draw(rng)
    nodes = [leaf == k for k in range(len(design.leaves))] + [leaf > 0] * (len(design.leaves) > 2)
    nodes = np.column_stack(nodes)
    bound = SubmaxTest(gamma=design.gamma).fit(nodes, y)
    profile = SubmaxTest(gamma=design.gamma, calibration="profile")
    covariates = np.column_stack([leaf, rng.integers(2, size=(len(leaf), 2))])
    crossfit = CrossFitDiscovery(test=profile, random_state=rng).fit(covariates, y)
    table = bound.subgroup_table()
    return {
        "bound": bound.reject_,
        "profile": profile.fit(nodes, y).reject_,
        "cross-fit": crossfit.reject_,
        "familywise": table["reject_familywise"].any(),
        **{
            f"misses {k}": not low <= design.effect <= high
            for k, (low, high) in enumerate(zip(table["ci_low"], table["ci_high"], strict=True))
            if design.reached == 1  # otherwise no shift is the true one
        },
    }


def main():
    options = arguments(__doc__, list(DESIGNS), runs=4000)
    rows = []
    for name in options.parts:
        stream = list(DESIGNS).index(name)
        results = Parallel(options.jobs)(
            delayed(run)(DESIGNS[name], [options.seed, stream, k]) for k in range(options.runs)
        )
        rates = pd.DataFrame(results).mean()
        misses = rates.filter(like="misses")
        rows.append(
            {"design": name, **rates.drop(misses.index), "least coverage": 1 - misses.max()}
        )
    limit = binom.isf(0.005, options.runs, 0.05) / options.runs
    show(
        f"{options.runs} runs a cell. A test of size 0.05 exceeds {limit:.3f} once in 200 cells.",
        rows,
        digits=3,
    )


if __name__ == "__main__":
    main()
