"""Power: the papers' tables, and cross-fitting on their designs and on others."""

import json
from functools import partial
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks._common import arguments, show
from benchmarks._regression import against_regression
from effmod import (
    CARTDiscoverer,
    CausalTreeDiscoverer,
    CrossFitDiscovery,
    FactorSubgroups,
    HonestSplit,
    SubgroupDiscovery,
    SubmaxTest,
    SubmaxTree,
    simulate_power,
)
from effmod.simulation import make_design

# Lee, Small and Dominici. Columns: causal tree and CART at 10/90, at 25/75 and at 50/50.
COLUMNS = list(product([0.1, 0.25, 0.5], [CausalTreeDiscoverer, CARTDiscoverer]))
TABLE_1 = {
    "continuous_1": [0.09, 0.04, 0.10, 0.05, 0.07, 0.06],
    "continuous_2": [0.55, 0.35, 0.85, 0.70, 0.82, 0.84],
    "continuous_3": [0.11, 0.05, 0.14, 0.07, 0.09, 0.07],
    "continuous_4": [0.54, 0.36, 0.85, 0.70, 0.83, 0.84],
    "continuous_5": [0.49, 0.31, 0.73, 0.51, 0.63, 0.57],
    "binary_1": [0.05, 0.02, 0.05, 0.03, 0.04, 0.03],
    "binary_2": [0.61, 0.33, 0.79, 0.69, 0.76, 0.78],
    "binary_3": [0.07, 0.02, 0.07, 0.04, 0.05, 0.04],
    "binary_4": [0.68, 0.38, 0.90, 0.77, 0.90, 0.89],
    "binary_5": [0.53, 0.25, 0.65, 0.47, 0.54, 0.50],
}
TABLE_5 = {
    ("continuous_1", "x1"): [0.29, 0.13, 0.53, 0.21, 0.54, 0.40],
    ("continuous_1", "x2"): [0.16, 0.07, 0.29, 0.07, 0.17, 0.07],
    ("continuous_2", "x1"): [0.56, 0.37, 0.90, 0.72, 0.97, 0.96],
    ("continuous_2", "x2"): [0.15, 0.10, 0.34, 0.08, 0.19, 0.07],
    ("continuous_3", "x1"): [0.29, 0.15, 0.55, 0.24, 0.57, 0.43],
    ("continuous_3", "x2"): [0.20, 0.10, 0.40, 0.14, 0.37, 0.22],
    ("continuous_3", "x3"): [0.16, 0.09, 0.31, 0.08, 0.20, 0.09],
    ("continuous_4", "x1"): [0.55, 0.37, 0.89, 0.72, 0.97, 0.96],
    ("continuous_4", "x2"): [0.19, 0.14, 0.46, 0.18, 0.41, 0.23],
    ("continuous_4", "x3"): [0.14, 0.10, 0.34, 0.10, 0.22, 0.08],
    ("continuous_5", "x1"): [0.37, 0.25, 0.75, 0.46, 0.84, 0.72],
    ("continuous_5", "x2"): [0.37, 0.25, 0.75, 0.45, 0.84, 0.72],
    ("continuous_5", "x3"): [0.13, 0.11, 0.36, 0.13, 0.31, 0.16],
    ("binary_1", "x1"): [0.40, 0.12, 0.54, 0.22, 0.51, 0.40],
    ("binary_1", "x2"): [0.28, 0.06, 0.34, 0.07, 0.15, 0.08],
    ("binary_2", "x1"): [0.69, 0.35, 0.90, 0.73, 0.98, 0.96],
    ("binary_2", "x2"): [0.33, 0.09, 0.38, 0.08, 0.15, 0.07],
    ("binary_3", "x1"): [0.42, 0.13, 0.56, 0.23, 0.56, 0.44],
    ("binary_3", "x2"): [0.33, 0.08, 0.44, 0.13, 0.35, 0.23],
    ("binary_3", "x3"): [0.30, 0.07, 0.36, 0.07, 0.18, 0.10],
    ("binary_4", "x1"): [0.72, 0.39, 0.94, 0.79, 0.99, 0.98],
    ("binary_4", "x2"): [0.52, 0.21, 0.77, 0.46, 0.84, 0.75],
    ("binary_4", "x3"): [0.34, 0.11, 0.47, 0.12, 0.24, 0.12],
    ("binary_5", "x1"): [0.55, 0.22, 0.79, 0.46, 0.84, 0.74],
    ("binary_5", "x2"): [0.55, 0.23, 0.78, 0.46, 0.84, 0.74],
    ("binary_5", "x3"): [0.33, 0.10, 0.47, 0.13, 0.29, 0.16],
}
TARGETS = dict(zip(TABLE_1, [0.50, 0.97, 0.50, 0.97, 0.92], strict=False))


def shaped(rng, effect, n_covariates=5, continuous=True, freedom=None, n=2000):
    X = rng.random((n, n_covariates))
    X = X if continuous else (X < 0.5).astype(int)
    noise = rng.normal(size=(n, 2)) if freedom is None else rng.standard_t(freedom, (n, 2))
    return pd.DataFrame(X).add_prefix("x"), effect(X.T) + noise[:, 0] - noise[:, 1]


SHAPES = {
    "linear in a continuous covariate": partial(shaped, effect=lambda x: 0.55 * x[0]),
    "step in a continuous covariate": partial(shaped, effect=lambda x: 0.33 * (x[0] > 0.7)),
    "U shape": partial(shaped, effect=lambda x: 2 * (x[0] - 0.5) ** 2),
    "a responsive 5%": partial(shaped, effect=lambda x: 0.8 * (x[0] > 0.95)),
    "interaction of three": partial(
        shaped, effect=lambda x: 0.55 * x[0] * x[1] * x[2], continuous=False
    ),
    "20 binary covariates": partial(
        shaped, effect=lambda x: 0.27 * x[0], n_covariates=20, continuous=False
    ),
    "20 continuous covariates": partial(shaped, effect=lambda x: 0.6 * x[0], n_covariates=20),
    "heavy tails (t2)": partial(shaped, effect=lambda x: 0.4 * x[0], continuous=False, freedom=2),
}


def paper(power):
    """Tables 1 and 5 with the paper's settings; the paper's figure is in brackets."""
    results = {
        (design, column): power(
            SubgroupDiscovery(
                kind(target="difference", min_leaves=1), splitter=HonestSplit(discovery_size=size)
            ),
            f"lsd_{design}",
        )
        for design in TABLE_1
        for column, (size, kind) in enumerate(COLUMNS)
    }
    names = [f"{'CT' if 'Causal' in k.__name__ else 'CART'} {size:.0%}" for size, k in COLUMNS]
    powers = {(design, "power"): row for design, row in TABLE_1.items()}
    for title, table in (("Table 1: power", powers), ("Table 5: discovery rates", TABLE_5)):
        rows, gaps = [], []
        for (design, what), theirs in table.items():
            key = what if what == "power" else f"used_{what}"
            ours = [results[design, column].get(key, 0.0) for column in range(6)]
            cells = [f"{a:.2f} ({b:.2f})" for a, b in zip(ours, theirs, strict=True)]
            rows.append({"design": design, "": what} | dict(zip(names, cells, strict=True)))
            gaps += list(np.subtract(ours, theirs))
        show(f"{title}. Ours less the paper's: {min(gaps):+.3f} to {max(gaps):+.3f}", rows)


def crossfit(power):
    rows = [
        {
            "design": design,
            "paper's best": max(theirs),
            "target": TARGETS.get(design, max(theirs)),
            "CrossFitDiscovery()": power(CrossFitDiscovery(), f"lsd_{design}")["power"],
        }
        for design, theirs in TABLE_1.items()
    ]
    show("Cross-fitting on the paper's designs", rows, 3)


def tree(power):
    hardest = [design for design in TABLE_1 if design[-1] in "13"]
    rows = [
        {"design": d, "SubmaxTree()": power(SubmaxTree(), f"lsd_{d}")["power"]} for d in hardest
    ]
    show(
        "SubmaxTree on the paper's hardest designs. Targets: continuous_1 0.68, continuous_3 0.71",
        rows,
        3,
    )


def shapes(power):
    estimators = {
        "SubgroupDiscovery()": SubgroupDiscovery(),
        "CrossFitDiscovery()": CrossFitDiscovery(),
        "SubmaxTree()": SubmaxTree(),
    }
    rows = [
        {"design": name} | {label: power(e, design)["power"] for label, e in estimators.items()}
        for name, design in SHAPES.items()
    ]
    show("Designs of other shapes, 2,000 pairs", rows)


def with_couples(design, rng):
    """Each of the four cells of each two binary covariates, as a further candidate."""
    X, y = design(rng)
    cells = {
        f"{a}{b}_{cell}": 2 * X[a] + X[b] == cell
        for (a, b), cell in product(combinations(X, 2), range(4))
    }
    return pd.concat([X, pd.DataFrame(cells)], axis=1), y


def couples(power):
    """What candidates of two covariates would win, and what they would cost."""
    designs = {name: SHAPES[name] for name in ("interaction of three", "heavy tails (t2)")}
    rows = [
        {
            "design": name,
            "one covariate": power(SubmaxTree(), design)["power"],
            "and two": power(SubmaxTree(), partial(with_couples, design))["power"],
        }
        for name, design in designs.items()
    ]
    show("SubmaxTree with candidates of two covariates", rows)


def group_m_run(situation, gammas, seed):
    X, differences = make_design(f"fan_small_{situation}")(np.random.default_rng(seed))
    subgroups = FactorSubgroups().fit_transform(X)
    return [
        SubmaxTest(null="no_effect", alternative="greater", scores=scores)
        .fit(subgroups, differences)
        .scan(gammas)["reject"]
        for scores in ("mean", "huber", "group_huber")
    ]


def group_m(options):
    """Fan and Small's five situations; the stored reference is in brackets."""
    stored = Path(__file__).parents[1] / "tests" / "reference" / "group_m_power.json"
    rows, gaps = [], []
    for situation, by_scores in json.loads(stored.read_text())["power"].items():
        gammas = [float(gamma) for gamma in by_scores["mean"]]
        runs = Parallel(options.jobs)(
            delayed(group_m_run)(situation, gammas, [options.seed, run])
            for run in range(options.runs)
        )
        for (scores, theirs), ours in zip(by_scores.items(), np.mean(runs, axis=0), strict=True):
            pairs = list(zip(theirs.items(), ours, strict=True))
            cells = {f"Γ={gamma}": f"{a:.2f} ({b:.2f})" for (gamma, b), a in pairs}
            rows.append({"situation": situation, "scores": scores} | cells)
            gaps += [abs(a - b) for (_, b), a in pairs]
    show(f"Group M-statistic. Largest gap {max(gaps):.3f}; target 0.05", rows)


def main():
    simulated = {part.__name__: part for part in (paper, crossfit, tree, shapes, couples)}
    others = {"regression": against_regression, "group_m": group_m}
    options = arguments(__doc__, [*simulated, *others], runs=1000)
    print(f"{options.runs} runs a cell: standard error at most {0.5 / options.runs**0.5:.3f}")
    power = partial(
        simulate_power, n_replications=options.runs, n_jobs=options.jobs, random_state=options.seed
    )
    for part in options.parts:
        if part in others:
            others[part](options)
        else:
            simulated[part](power)


if __name__ == "__main__":
    main()
