"""A quick look at the level; benchmarks/level.py is the thorough one."""

import numpy as np
import pytest
from scipy.stats import binom

from effmod import SubmaxTest

RUNS, N = 200, 600
OUTCOMES = {
    "normal": lambda rng: rng.normal(size=(N, 2)) + np.array([0.5, 0]),
    "t2": lambda rng: rng.standard_t(2, size=(N, 2)) + np.array([0.5, 0]),
    "poisson": lambda rng: rng.poisson(1.5, size=(N, 2)),
    "zero-inflated": lambda rng: rng.lognormal(size=(N, 2)) * (rng.random((N, 2)) < 0.3),
    "one decimal": lambda rng: rng.normal(size=(N, 2)).round(1) + np.array([0.3, 0]),
}


@pytest.mark.parametrize("calibration", ["bound", "profile"])
@pytest.mark.parametrize("outcome", OUTCOMES)
def test_level_without_effect_modification(outcome, calibration):
    rng = np.random.default_rng(0)
    X = np.eye(2)[np.arange(N) % 3 // 2]
    test = SubmaxTest(calibration=calibration)
    rejections = sum(test.fit(X, OUTCOMES[outcome](rng)).reject_ for _ in range(RUNS))
    assert rejections <= binom.isf(0.001, RUNS, 0.05)
