"""The accuracy of critical values by rank, and their speed against R's mvtnorm."""

import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from effmod.data._types import Bools, Floats
from effmod.inference.normal._family import _family_of
from effmod.inference.normal._max_normal import MaxNormal, max_of_contrasts, max_of_deviates
from tests.inference.normal import plain

LEVELS = (0.3, 0.05, 0.01, 1e-4)
TOLERANCE = 5e-4
TARGET_RATIO = 15
PAPER_LEAF_SIZES = np.array([38157, 3469, 18418, 7268, 4047, 1404, 9828], dtype=float)

# Prints the median time at the loosest setting at which five runs all meet the tolerance.
_MVTNORM = """
input <- scan("stdin", quiet = TRUE)
level <- input[1]; exact <- input[2]; tolerance <- input[3]
corr <- matrix(input[-(1:3)], sqrt(length(input) - 3))
set.seed(1)
for (eps in 1e-3 / 2^(0:6)) {
  times <- c()
  while (length(times) < 5) {
    rule <- mvtnorm::GenzBretz(abseps = eps, maxpts = 1e8)
    start <- proc.time()[["elapsed"]]
    found <- mvtnorm::qmvnorm(1 - level, corr = corr, algorithm = rule, ptol = min(1e-3, 10 * eps))
    if (abs(found$quantile - exact) > tolerance) break
    times <- c(times, proc.time()[["elapsed"]] - start)
  }
  if (length(times) == 5) { cat(median(times)); quit() }
}
stop("qmvnorm did not reach the tolerance")
"""


class Timing(NamedTuple):
    """Seconds for one critical value; `mvtnorm` is None where that package is not installed."""

    effmod: float
    mvtnorm: float | None


def time_against_mvtnorm(nested: bool = False) -> Timing:
    """Time one critical value: for seven overlapping subgroups, or for the paper's tree."""
    if nested:
        rows, variances, level = plain.PAPER_TREE, PAPER_LEAF_SIZES, 0.025
    else:
        rows, variances, level = plain.random_factors(3, 470, _rng()), np.ones(470), 0.05
    times = []
    for _ in range(9):
        _family_of.cache_clear()
        start = time.perf_counter()
        value = max_of_deviates(rows, variances).isf(level)
        times.append(time.perf_counter() - start)
    return Timing(float(np.median(times)), _time_in_r(rows, variances, level, value))


def _time_in_r(rows: Bools, variances: Floats, level: float, value: float) -> float | None:
    if not shutil.which("Rscript"):
        return None
    if subprocess.run(["Rscript", "-e", "library(mvtnorm)"], capture_output=True).returncode:
        return None
    forms = plain.deviate_forms(rows, variances)
    numbers = " ".join(map(str, [level, value, TOLERANCE, *(forms @ forms.T).ravel()]))
    return float(subprocess.check_output(["Rscript", "-e", _MVTNORM], input=numbers, text=True))


def _rng() -> np.random.Generator:
    return np.random.default_rng(0)


# A reference gives the tail at c and its standard error.
Reference = Callable[[float], tuple[float, float]]


def _exact(tail: Callable[[float], float]) -> Reference:
    return lambda c: (tail(c), 0.0)


def _sampled(forms: Floats) -> Reference:
    return lambda c: plain.sampled_tail(forms, c, 2_000_000, _rng())


def _cases() -> Iterator[tuple[str, int, Callable[[], MaxNormal], Reference]]:
    for rank in (4, 10, 20, 50, 200):
        for correlation in (0.5, 0.9):
            build = partial(max_of_deviates, *plain.equicorrelated(rank, correlation))
            exact = _exact(partial(plain.equicorrelated_tail, rank, correlation))
            yield f"equicorrelated, {correlation}", rank, build, exact
    for rank in (4, 10, 20, 50):
        case = plain.random_factors(rank - 1, 2000, _rng()), _rng().lognormal(size=2000)
        sampled = _sampled(plain.deviate_forms(*case))
        yield "binary factors", rank, partial(max_of_deviates, *case), sampled
    for n in (7, 50):
        case = plain.random_tree(n, _rng()), _rng().lognormal(sigma=3, size=n)
        yield "tree", n, partial(max_of_deviates, *case), _sampled(plain.deviate_forms(*case))
    for n in (3, 6, 16, 32):
        build = partial(max_of_contrasts, np.eye(n), np.ones(n), np.ones(n))
        yield "contrasts, equal leaves", n - 1, build, _exact(partial(plain.half_range_tail, n))
    for n in (6, 16):
        tree = plain.random_tree(n, _rng()), *_rng().lognormal(size=(2, n))
        sampled = _sampled(plain.contrast_forms(*tree))
        yield "contrasts, tree", n - 1, partial(max_of_contrasts, *tree), sampled


def accuracy() -> pd.DataFrame:
    """The error of the critical value at each level, and the reference's own standard error."""
    rows = []
    for family, rank, build, reference in _cases():
        distribution = build()
        row: dict[str, object] = {"family": family, "rank": rank}
        noise = 0.0
        for level in LEVELS:
            c = distribution.isf(level)
            density = (distribution.sf(c - 0.01) - distribution.sf(c + 0.01)) / 0.02
            tail, error = reference(c)
            row[f"at {level}"] = (level - tail) / density
            noise = max(noise, error / density)
        start = time.perf_counter()
        build().isf(0.05)
        rows.append(row | {"reference s.e.": noise, "seconds": time.perf_counter() - start})
    return pd.DataFrame(rows)


def main() -> None:
    print(f"Error of the critical value (target {TOLERANCE})")
    print(accuracy().to_string(index=False, float_format="{:.5f}".format))
    print(f"\nOne critical value (target {TARGET_RATIO} times faster than qmvnorm)")
    for name, nested in (("seven overlapping subgroups", False), ("the paper's tree", True)):
        ours, theirs = time_against_mvtnorm(nested)
        versus = "not installed" if theirs is None else f"{theirs:.2f} s, {theirs / ours:.0f} times"
        print(f"{name:28} effmod {1e3 * ours:.1f} ms; mvtnorm {versus}")


if __name__ == "__main__":
    main()
