"""The search on people, against its definition and against simulated flips."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from effmod.discovery._person_cuts import cut_tester
from effmod.inference.normal._cuts import MaxOfCuts
from effmod.inference.normal._sign_flips import effective_counts

LEFTS = np.tri(4, 5, dtype=bool)


def people(seed, size, n_sets=150):
    rng, sets = np.random.default_rng(seed), np.repeat(np.arange(n_sets), size)
    treated, codes = np.arange(len(sets)) % size == 0, rng.integers(5, size=len(sets))
    u = rng.normal(size=len(sets)) + rng.normal(size=n_sets)[sets]
    return codes, rng.uniform(0.5, 2, len(sets)), u, treated, sets


def deviates_of(codes, slopes, u, treated, sets):
    return cut_tester(u, slopes, treated, sets, None, skewed=False)[0](2 * codes + treated, LEFTS)


@given(st.integers(0, 999), st.integers(2, 4))
def test_the_deviates_are_as_defined(seed, size):
    codes, slopes, u, treated, sets = people(seed, size)
    expected = []
    for left in LEFTS:
        g = left[codes]
        share = np.where(
            treated, *(np.average(g[arm], weights=slopes[arm]) for arm in (treated, ~treated))
        )
        terms = u * (g - share) / (share * (1 - share))
        shortfall = (u**2 / (share * (1 - share))).sum() - terms @ terms
        variance = (np.bincount(sets, terms) ** 2).sum() + max(shortfall, 0)
        expected.append(terms.sum() / variance**0.5)
    assert deviates_of(codes, slopes, u, treated, sets)[0] == pytest.approx(expected)


def test_a_baseline_that_errs_alike_in_both_arms_cancels_without_balance():
    codes, _, _, treated, sets = people(0, 2)
    codes = np.where(treated, codes, codes // 2)
    error = 1.0 * LEFTS[1][codes]
    u = np.where(treated, 1, -1) * error
    assert deviates_of(codes, np.ones(len(u)), u, treated, sets)[0][1] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("copies", "expected"), [(False, 12), (True, 1)])
def test_covariates_count_as_far_as_they_are_independent(copies, expected):
    totals = np.random.default_rng(0).normal(size=(1000, 12, 1)).astype(np.float32) / 1000**0.5
    totals /= np.sqrt((totals**2).sum(axis=0))
    searches = [(MaxOfCuts([], levels=2), totals[:, 0 if copies else j], None) for j in range(12)]
    places, counts = effective_counts(searches, bundled=False)
    at_level = np.exp(np.interp(np.log(0.05 / expected), places, counts))
    assert at_level == pytest.approx(expected, rel=0.15)
    # Far beyond the flips, Šidák's bound takes over.
    assert np.exp(counts[0]) >= 12 - 1e-9
