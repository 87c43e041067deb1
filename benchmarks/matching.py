"""Speed and quality of OptimalMatcher.

Run as `python -m benchmarks.matching [PART ...]`; the default is the first three parts.

matchit  25,000 treated and 40,000 controls, against R's MatchIt where it is installed
full     the same people: full matching against pair matching, and with a limit on a set's size
blocks   the largest stratum of 1.6 million people: time and quality by the size of a block
growth   full matching of ten times the rows, in strata of a fixed size: time and memory
limited  full matching with max_set_size, in the hard cases
hard     duplicates, a propensity score, poor overlap and tight calipers, in one large stratum
gap      the same cases, smaller: the neighbour graph against the exact optimum
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

from effmod import OptimalMatcher, balance_table
from effmod.matching._balance import set_weights

MATCHIT = """
if (!requireNamespace("MatchIt", quietly = TRUE)) quit(status = 3)
files <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(files[1])
took <- system.time(
  m <- MatchIt::matchit(z ~ ., data = cohort, method = "nearest", distance = "mahalanobis")
)
writeLines(as.character(as.integer(m$subclass)), files[2])
cat(took[["elapsed"]], took[["user.self"]] + took[["sys.self"]])
"""

# Each case: the treated's shift in every covariate, whether to coarsen, and the settings.
HARD_CASES = {
    "good overlap": (0.1, False, {}),
    "poor overlap": (0.6, False, {}),
    "discrete covariates": (0.3, True, {}),
    "propensity distance": (0.3, False, {"distance": "propensity"}),
    "propensity caliper 0.2": (0.3, False, {"caliper": {"propensity": 0.2}}),
    "propensity caliper 0.005": (0.3, False, {"caliper": {"propensity": 0.005}}),
    "two calipers": (0.3, False, {"caliper": {"propensity": 0.2, "x0": 0.1}}),
    "1:2, controls run short": (0.1, False, {"n_controls": 2}),
}


def two_groups(n_treated, n_controls, shift, discrete=False):
    """Eight correlated normal covariates; before mixing, the treated are shifted in each."""
    rng = np.random.default_rng(0)
    z = rng.permutation(n_treated + n_controls) < n_treated
    values = (rng.normal(size=(len(z), 8)) + shift * z[:, None]) @ (np.eye(8) + 0.1)
    return pd.DataFrame(values > 0 if discrete else values).add_prefix("x"), z


def timed(matcher, X, z):
    wall, cpu = time.perf_counter(), time.process_time()
    matcher.fit(X, z)
    return {"seconds": time.perf_counter() - wall, "cpu seconds": time.process_time() - cpu}


def quality(X, z, labels):
    """Measured from the labels alone, so that both programs are held to one yardstick."""
    covariance = (X - X.groupby(z).transform("mean")).cov().to_numpy()
    gaps = (X[z].groupby(labels[z]).first() - X[~z].groupby(labels[~z]).first()).to_numpy()
    distances = np.sqrt((gaps * np.linalg.solve(covariance, gaps.T).T).sum(axis=1))
    return {
        "pairs": len(gaps),
        "mean distance": distances.mean(),
        "largest std diff": balance_table(X, z, labels)["std_diff_after"].abs().max(),
    }


def run_matchit(X, z):
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        script, data, sets = (Path(folder, name) for name in ("match.R", "cohort.csv", "sets.txt"))
        script.write_text(MATCHIT)
        X.assign(z=z.astype(int)).to_csv(data, index=False)
        done = subprocess.run(["Rscript", script, data, sets], stdout=subprocess.PIPE, text=True)
        if done.returncode == 3:
            return None
        done.check_returncode()
        labels = pd.read_csv(sets, header=None)[0]
    wall, cpu = map(float, done.stdout.split())
    return {"seconds": wall, "cpu seconds": cpu, **quality(X, z, labels)}


def matchit():
    X, z = two_groups(25_000, 40_000, shift=0.15)
    matcher = OptimalMatcher()
    rows = {"effmod": {**timed(matcher, X, z), **quality(X, z, matcher.labels_)}}
    if (theirs := run_matchit(X, z)) is None:
        return pd.DataFrame(rows).T, "R's MatchIt is not installed, so there is no comparison."
    ratio = theirs["seconds"] / rows["effmod"]["seconds"]
    table = pd.DataFrame({**rows, "MatchIt nearest": theirs}).T
    return table, f"effmod is {ratio:.1f} times as fast (target: 8, with a smaller mean distance)."


def full():
    X, z = two_groups(25_000, 40_000, shift=0.15)
    rows = {}
    designs = {"pairs": (1, None), "full": ("full", None), "full, at most 4": ("full", 4)}
    for name, (n_controls, size) in designs.items():
        matcher = OptimalMatcher(n_controls=n_controls, max_set_size=size)
        rows[name] = {
            **timed(matcher, X, z),
            "sets": matcher.n_sets_,
            "kept": matcher.labels_.count(),
            "largest set": matcher.labels_.value_counts().max(),
            "largest std diff": balance_table(X, z, matcher.labels_)["std_diff_after"].abs().max(),
        }
    pairs, free, limited = (row["cpu seconds"] for row in rows.values())
    return pd.DataFrame(rows).T, (
        f"Full matching takes {free / pairs:.1f} times as long as pairs, and the limit "
        f"{limited / free:.1f} times as long again (targets: 3)."
    )


def growth():
    rows = {}
    for n in (26_000, 260_000):
        X, z = two_groups(n * 5 // 13, n * 8 // 13, shift=0.15)
        X["site"] = np.arange(n) // 2_000
        matcher = OptimalMatcher(exact="site", n_controls="full")
        rows[f"{n:,} people"] = row = timed(matcher, X, z)
        tracemalloc.start()
        matcher.fit(X, z)
        row["peak MB"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    table = pd.DataFrame(rows).T
    table.loc["ratio"] = table.iloc[1] / table.iloc[0]
    return table, "Targets: 14 times the time, and 11 times the memory."


def limited():
    rows = {}
    for name, (shift, discrete, settings) in HARD_CASES.items():
        if "n_controls" in settings:
            continue
        X, z = two_groups(1_000, 1_600, shift, discrete)
        for size in (None, 4):
            exact, graph = (
                OptimalMatcher(n_controls="full", max_set_size=size, **settings) for _ in range(2)
            )
            row = timed(exact, X, z)
            # As in a large stratum: two rounds at least, each pricing a part of the pairs.
            with (
                patch("effmod.matching._assign.DENSE_ENTRIES", 0),
                patch("effmod.matching._flow._TABLE", 40_000),
            ):
                graph.fit(X, z)
            rows[name, size or "any"] = {
                "cpu seconds, exact": row["cpu seconds"],
                "kept, exact": exact.labels_.count(),
                "kept, graph": graph.labels_.count(),
                "excess distance %": 100 * (graph.total_distance_ / exact.total_distance_ - 1),
            }
    return pd.DataFrame(rows).T, "1,000 treated and 1,600 controls, by largest set size."


def large_cohort(n=1_600_000, n_treated=110_000):
    """Shaped like the Medicare study of Lee, Small and Dominici: its strata and its imbalance."""
    rng = np.random.default_rng(0)
    z = rng.permutation(n) < n_treated
    shifts = [0.55, -0.44, -0.44, -0.72, 0.33, 0.10, 0.20, -0.09, 0.03, -0.33, 0.89]
    X = pd.DataFrame(rng.normal(size=(n, 11)) + np.outer(z, shifts)).add_prefix("x")
    X["male"] = rng.random(n) < np.where(z, 0.385, 0.399)
    X["white"] = rng.random(n) < np.where(z, 0.928, 0.969)
    X["medicaid"] = rng.random(n) < np.where(z, 0.108, 0.091)
    X["age_group"] = rng.choice(5, n, p=[0.26, 0.245, 0.225, 0.15, 0.12])
    return X, z


def blocks():
    X, z = large_cohort()
    largest = (~X["male"] & X["white"] & ~X["medicaid"] & (X["age_group"] == 0)).to_numpy()
    X, z, rows = X[largest].filter(like="x"), z[largest], {}
    designs = [(1, None), (1, 500), (1, 1_000), (1, 2_000), (2, 1_000), ("full", 1_000)]
    for n_controls, size in designs:
        matcher = OptimalMatcher(
            caliper={"propensity": 0.2}, n_controls=n_controls, block_size=size
        )
        row = timed(matcher, X, z)
        weights = set_weights(z, matcher.labels_)
        rows[f"n_controls={n_controls}, block_size={size}"] = {
            "cpu seconds": row["cpu seconds"],
            "treated kept": weights[z].mean(),
            "people": matcher.labels_.count(),
            "mean distance": matcher.mean_distance_,
            "largest std diff": balance_table(X, z, matcher.labels_)["std_diff_after"].abs().max(),
            "variance": z.sum() * (weights @ weights) / weights[z].sum() ** 2,
        }
    about = "The variance is that of a difference in means, times the number treated."
    return pd.DataFrame(rows).T, f"{len(z):,} people, {z.sum():,} treated. {about}"


def hard():
    rows = {}
    for name, (shift, discrete, settings) in HARD_CASES.items():
        matcher = OptimalMatcher(**settings)
        row = timed(matcher, *two_groups(10_000, 16_000, shift, discrete))
        rows[name] = {**row, "sets": matcher.n_sets_}
    return pd.DataFrame(rows).T, "10,000 treated and 16,000 controls in one stratum."


def gap():
    rows = {}
    for name, (shift, discrete, settings) in HARD_CASES.items():
        X, z = two_groups(2_000, 3_200, shift, discrete)
        with patch("effmod.matching._assign.DENSE_ENTRIES", 10**9):
            exact = OptimalMatcher(**settings).fit(X, z)
        with patch("effmod.matching._assign.DENSE_ENTRIES", 0):
            sparse = OptimalMatcher(**settings).fit(X, z)
        rows[name] = {
            "matched, exact": exact.labels_.count(),
            "matched, graph": sparse.labels_.count(),
            "excess distance %": 100 * (sparse.total_distance_ / exact.total_distance_ - 1),
        }
    return pd.DataFrame(rows).T, "2,000 treated and 3,200 controls, solved both ways."


def main():
    parts = {part.__name__: part for part in (matchit, full, blocks, growth, limited, hard, gap)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["matchit", "full", "blocks"])
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part {sorted(unknown)}; choose from {list(parts)}")
    for name in chosen:
        table, comment = parts[name]()
        text = table.to_string(float_format=lambda x: f"{x:,.0f}" if x >= 100 else f"{x:.4g}")
        print(f"{name}\n{text}\n{comment}\n", flush=True)


if __name__ == "__main__":
    main()
