"""The level: how often each test rejects a true null, makes a false claim, or misses an effect.

`shifts` has one shift for everyone, under awkward noise. Under its bias, the member with the higher
(or, in alternate leaves, the lower) untreated outcome has Γ times the odds of being treated. The
other parts are in `_designs.py`; a cell there is a design at 400 or 2,000 sets.
"""

import warnings
from dataclasses import dataclass
from itertools import product
from zlib import crc32

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import binom

from benchmarks import _designs as designs
from benchmarks._claims import check_claims, typical_shift
from benchmarks._common import arguments, show
from effmod import (
    CrossFitDiscovery,
    FactorSubgroups,
    SmallSubgroupWarning,
    SubgroupDiscovery,
    SubmaxTest,
    SubmaxTree,
)
from effmod.result._result import result_of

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
class Shifted:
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


SHIFTS = {
    "normal": Shifted((500, 500)),
    "unequal": Shifted((1400, 60), spreads=(1, 3)),
    "three-spreads": Shifted((600, 300, 100), spreads=(1, 4, 0.2)),
    "t2": Shifted((500, 300, 200), "t2"),
    "skewed": Shifted((800, 200), "lognormal", spreads=(1, 2)),
    "poisson": Shifted((600, 400), "poisson", effect=0),
    "zero-inflated": Shifted((600, 400), "zeros", effect=0),
    "one-decimal": Shifted((600, 400), decimals=1, effect=0.3),
    "zeros-in-one-leaf": Shifted((500, 500), spreads=(1.5, 1), tied=(0.11, 0)),
    "poisson-small-effect": Shifted((1200, 800), "poisson", effect=1, reached=0.15),
    "likert-small-effect": Shifted((400, 100), "likert", effect=1, reached=0.12),
    "binary": Shifted((500, 300, 200), risks=(0.1, 0.3, 0.5), effect=0.1),
    "binary-sets": Shifted((400, 200), risks=(0.2, 0.5), effect=0.1, size=3),
    "skewed-sets": Shifted((400, 200), "lognormal", spreads=(1, 2), size=3),
    "bias-1.5": Shifted((700, 300), spreads=(1, 2), gamma=1.5),
    "bias-2": Shifted((500, 500), "t2", gamma=2),
    "bias-2-one-way": Shifted((700, 300), spreads=(1, 5), gamma=2, pushes=(1, 1)),
    "bias-1.5-binary": Shifted((600, 400), risks=(0.3, 0.5), effect=0.1, gamma=1.5),
    "bias-2-sets": Shifted((300, 300), size=3, gamma=2),
}


def trees(X, y, settings, searches=("cuts", "all"), **others):
    models = {f"tree, {search}": SubmaxTree(search=search, **settings) for search in searches}
    return {name: model.fit(X, y, **others).reject_ for name, model in models.items()}


def search_alone(design, n, rng):
    """`search="all"` on the design of any other part, with more kinds of covariate."""
    if n is None:
        (leaf, y), others, settings = design.draw(rng), {}, {"gamma": design.gamma}
        X = pd.DataFrame({"leaf": leaf, "sex": rng.integers(2, size=len(y))})
    else:
        (X, y, others), settings = design.draw(rng, n), design.settings
    X = X.assign(age=rng.normal(size=len(y)), region=rng.integers(12, size=len(y)).astype(str))
    return trees(X, y, settings, ["all"], **others)


def four_tests(subgroups, X, y, rng, settings, **others):
    """The planned test under both calibrations, the cross-fit and the tree."""
    bound, profile = SubmaxTest(**settings), SubmaxTest(**settings, calibration="profile")
    return bound.fit(subgroups, y, **others), {
        "bound": bound.reject_,
        "profile": profile.fit(subgroups, y, **others).reject_,
        "cross-fit": CrossFitDiscovery(test=profile, random_state=rng).fit(X, y, **others).reject_,
        "tree": SubmaxTree(**settings).fit(X, y, **others).reject_,
    }


def shift(design, _, rng):
    leaf, y = design.draw(rng)
    nodes = [leaf == k for k in range(len(design.leaves))] + [leaf > 0] * (len(design.leaves) > 2)
    X = np.column_stack([leaf, rng.integers(2, size=(len(leaf), 2))])
    bound, found = four_tests(np.column_stack(nodes), X, y, rng, {"gamma": design.gamma})
    test = result_of(bound).deciding
    found["any split"] = bool(test.splits.passing(design.gamma))
    for row in range(len(nodes)):
        effect = test.effect(row + 1, design.gamma)
        found[f"covers {row}"] = (
            effect["ci_low"] <= design.effect * design.reached <= effect["ci_high"]
        )
    return found


def null(design, n, rng):
    X, y, others = design.draw(rng, n)
    planned = FactorSubgroups(include_all=False).fit_transform(X[["old"]])
    bound, found = four_tests(planned, X, y, rng, design.settings, **others)
    test = result_of(bound).deciding
    found["any split"] = bool(test.splits.passing(design.gamma))
    for row in range(2):
        effect = test.effect(row + 1, design.gamma)
        truth = design.young if design.exact else typical_shift(design)
        found[f"covers {row}"] = effect["ci_low"] <= truth <= effect["ci_high"]
    return found


def tree_alone(design, n, rng):
    X, y, _ = design.draw(rng, n)
    return trees(X, y, design.settings)


def elsewhere(design, n, rng):
    X, y, others = design.draw(rng, n)
    planned, settings = FactorSubgroups().fit_transform(X[["old", "sex"]]), design.settings
    fits = {
        "planned": SubmaxTest(**settings).fit(planned, y, **others),
        "no effect": SubmaxTest(null="no_effect", **settings).fit(planned, y, **others),
        "discovery": SubgroupDiscovery(test=SubmaxTest(**settings), random_state=rng).fit(
            X, y, **others
        ),
        "tree": SubmaxTree(**settings).fit(X, y, **others),
    }
    return {
        (name, k): v for name, fit in fits.items() for k, v in check_claims(fit, design).items()
    }


PARTS = {
    "shifts": (shift, SHIFTS, [None]),
    "spread": (null, designs.SPREAD, [400, 2000]),
    "wide": (tree_alone, designs.WIDE, [400]),
    "averages": (null, designs.AVERAGES, [400, 2000]),
    "ratios": (null, designs.RATIOS, [400, 2000]),
    "bias": (null, designs.BIAS, [400, 2000]),
    "elsewhere": (elsewhere, designs.ELSEWHERE, [400, 2000]),
    "all-shifts": (search_alone, SHIFTS, [None]),
    "all-measures": (search_alone, designs.SPREAD | designs.AVERAGES | designs.RATIOS, [600]),
    "all-bias": (search_alone, designs.BIAS, [600]),
}


def run(part, name, n, seed):
    warnings.simplefilter("ignore", SmallSubgroupWarning)
    work, named, _ = PARTS[part]
    return work(named[name], n, np.random.default_rng([crc32(f"{name}{n}".encode()), *seed]))


def main():
    options = arguments(__doc__, list(PARTS), runs=1000)
    limit = binom.isf(0.005, options.runs, 0.05) / options.runs
    print(f"{options.runs} runs a cell. A test of size 0.05 exceeds {limit:.3f} once in 200 cells.")
    for part in options.parts:
        rows, (_, named, sizes) = [], PARTS[part]
        for name, n in product(named, sizes):
            jobs = (delayed(run)(part, name, n, [options.seed, k]) for k in range(options.runs))
            rates = pd.DataFrame(Parallel(options.jobs)(jobs)).astype(float).mean()
            about = {"design": name} | ({"sets": n} if n else {})
            if part == "elsewhere":
                table = pd.Series(rates.to_dict()).unstack(sort=False)
                rows += [about | {"fit": fit, **row} for fit, row in table.iterrows()]
            else:
                covers = rates.filter(like="covers")
                rows.append(about | {**rates.drop(covers.index), "least coverage": covers.min()})
        show(part, rows, digits=3)


if __name__ == "__main__":
    main()
