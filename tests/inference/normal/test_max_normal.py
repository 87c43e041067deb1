import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from effmod.inference.normal._family import family_of
from effmod.inference.normal._max_normal import MOST_CONTRASTED, max_of_contrasts, max_of_deviates
from effmod.inference.normal._overlapping import OverlappingTail
from tests.inference.normal.plain import (
    PAPER_TREE,
    contrast_forms,
    deviate_forms,
    equicorrelated,
    equicorrelated_tail,
    half_range_tail,
    random_factors,
    random_tree,
    sampled_tail,
)
from tests.studies import reference, study

LEVELS = [0.3, 0.05, 0.01, 1e-3, 1e-4]


def assert_quantiles_match(distribution, exact_tail, tolerance=5e-4):
    for level in LEVELS:
        c = distribution.isf(level)
        assert exact_tail(c + tolerance) < level < exact_tail(c - tolerance)


def assert_matches_sampling(distribution, forms, values):
    rng = np.random.default_rng(0)
    for c in values:
        tail, error = sampled_tail(forms, c, 60_000, rng)
        assert abs(distribution.sf(c) - tail) < 4 * error + 1e-3 * tail


@st.composite
def families(draw):
    """Small families of every kind, with variances that may be zero or far apart."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    n_cells = draw(st.integers(2, 5))
    if draw(st.booleans()):
        rows = np.vstack([random_tree(n_cells, rng), np.ones(n_cells, dtype=bool)])
        rows = rows[rng.random(len(rows)) < 0.8]
    else:
        rows = rng.random((draw(st.integers(1, 7)), n_cells)) < 0.5
    variances = 10 ** (draw(st.sampled_from([0, 1, 6, 15])) * rng.uniform(-1, 1, n_cells))
    return rows, variances * (rng.random(n_cells) < 0.9), rng.lognormal(size=n_cells)


def test_the_papers_tree():
    sizes = reference("medicare_counts.csv").drop(columns="leaf").sum(axis=1)
    distribution = max_of_deviates(PAPER_TREE, sizes)
    assert distribution.isf(0.05 / 2) == pytest.approx(2.7770, abs=1e-4)
    assert distribution.isf(0.04 / 2) == pytest.approx(2.8523, abs=1e-4)


def test_the_inactivity_study():
    pairs = study("active.csv")
    distribution = max_of_deviates(pairs.iloc[:, :7].T, pairs["delta"] ** 2)
    assert distribution.isf(0.05) == pytest.approx(2.3089, abs=3e-4)


def test_the_inactivity_studys_stored_correlation():
    spreads, axes = np.linalg.eigh(reference("submax.json")["active"]["correlation"])
    tail = OverlappingTail(axes[:, -4:] * np.sqrt(spreads[-4:]), mirrored=False)
    assert tail(2.3089 + 3e-4) < 0.05 < tail(2.3089 - 3e-4)


@pytest.mark.parametrize("n", [1, 2, 7, 512])
def test_independent_subgroups(n):
    distribution = max_of_deviates(np.eye(n), np.geomspace(1, 1e12, n))
    for level in [0.9, *LEVELS]:
        assert distribution.isf(level) == pytest.approx(special.ndtri((1 - level) ** (1 / n)))


@pytest.mark.parametrize(
    ("rows", "variances"),
    [
        ([[1, 1, 0]] * 3, [1, 2, 3]),
        ([[1, 1, 0], [1, 0, 0], [0, 1, 0]], [1, 0, 3]),
        ([[1, 0], [0, 1]], [0, 0]),
        ([[0, 0]], [1, 1]),
        (np.empty((0, 2)), [1, 1]),
    ],
)
def test_one_distinct_subgroup_or_none(rows, variances):
    assert max_of_deviates(rows, variances).isf(0.05) == pytest.approx(special.ndtri(0.95))
    contrasts = max_of_contrasts(rows, variances, np.ones(len(variances)))
    assert contrasts.isf(0.05) == pytest.approx(special.ndtri(0.975))


@pytest.mark.parametrize("n_leaves", [2, 3, 4, 6])
def test_contrasts_in_given_directions(n_leaves):
    rng = np.random.default_rng(n_leaves)
    rows = random_tree(n_leaves, rng)
    variances, slopes = rng.lognormal(size=(2, n_leaves))
    raised = rng.permutation(len(rows)) % 2 == 0
    wanted = np.outer(raised, ~raised)[~np.eye(len(rows), dtype=bool)]
    forms = contrast_forms(rows, variances, slopes)[wanted]
    for level in (0.025, 1e-4):
        c = max_of_contrasts(rows, variances, slopes, raised).isf(level)
        tail, error = sampled_tail(forms, c, 100_000, rng)
        assert tail == pytest.approx(level, abs=4 * error + 1e-3 * level)


@pytest.mark.parametrize("rest", [1e-20, 1e-10, 1e-6, 1e-4, 1e-2, 1, 1e4, 1e12])
def test_one_subgroup_inside_another(rest):
    distribution = max_of_deviates([[1, 0], [1, 1]], [1, rest])
    for c in [-3, -1, 0, 1, 2.5, 4.45, 8, 20, 37]:
        exact = special.ndtr(-c) + 2 * special.owens_t(c, np.tan(np.arctan(rest**0.5) / 2))
        assert distribution.sf(c) == pytest.approx(exact, rel=5e-4, abs=0)


@pytest.mark.parametrize("variances", [(1, 1, 1), (1, 1e-3, 5), (1e-2, 1, 1e-4), (1, 1e5, 1e10)])
@pytest.mark.parametrize("c", [-1.0, 0.5, 2.5])
def test_three_siblings_and_their_parent_by_plain_integration(variances, c):
    small, middle, large = np.sqrt(sorted(variances))
    limit = c * np.sqrt(sum(variances))

    def density(y, x):
        last = min(c, (limit - small * x - middle * y) / large)
        return np.exp(-(x * x + y * y) / 2) / (2 * np.pi) * special.ndtr(last)

    below = integrate.dblquad(density, -8, c, -8, c, epsabs=1e-6, epsrel=1e-6)[0]
    distribution = max_of_deviates(np.vstack([np.eye(3), np.ones(3)]), variances)
    assert distribution.sf(c) == pytest.approx(1 - below, rel=2e-4)


@pytest.mark.parametrize("seed", range(8))
def test_quadrature_and_quasi_random_points_agree_on_trees(seed):
    rng = np.random.default_rng(seed)
    rows = random_tree(7, rng)
    # Dropping nodes leaves parents with many children, and with cells in no child.
    rows = np.vstack([rows[rng.random(len(rows)) < 0.7], np.ones(7, dtype=bool)])
    variances = rng.lognormal(sigma=1 + seed, size=7)
    general = OverlappingTail(family_of(rows).factor(variances), mirrored=False)
    nested = max_of_deviates(rows, variances)
    assert_quantiles_match(nested, general)
    for c in [-1, 0, 8, 20]:
        assert nested.sf(c) == pytest.approx(general(c), rel=3e-3, abs=0)


def test_a_chain_of_256_has_the_random_walks_chance_of_staying_negative():
    distribution = max_of_deviates(np.tri(256), np.ones(256))
    assert 1 - distribution.sf(0) == pytest.approx(stats.binom.pmf(256, 512, 0.5), rel=2e-3)
    assert_matches_sampling(distribution, deviate_forms(np.tri(256), np.ones(256)), [3])


def test_a_tree_of_511_subgroups():
    rng = np.random.default_rng(0)
    rows, variances = np.vstack([np.eye(256), np.tri(256)[1:]]), rng.lognormal(size=256)
    assert_matches_sampling(max_of_deviates(rows, variances), deviate_forms(rows, variances), [3.7])


@pytest.mark.parametrize(
    ("n", "correlation"), [(2, 0.3), (4, 0.9), (5, 0.5), (10, 0.5), (20, 0.9), (50, 0.5)]
)
def test_equicorrelated_subgroups(n, correlation):
    distribution = max_of_deviates(*equicorrelated(n, correlation))
    assert_quantiles_match(distribution, lambda c: equicorrelated_tail(n, correlation, c))
    for c in [-2, -0.5, 0, 8, 20, 37]:
        exact = equicorrelated_tail(n, correlation, c)
        assert distribution.sf(c) == pytest.approx(exact, rel=5e-3, abs=0)


def test_factors_over_many_cells():
    rng = np.random.default_rng(0)
    rows, variances = random_factors(9, 100_000, rng), rng.lognormal(size=100_000)
    forms = deviate_forms(rows, variances)
    assert_matches_sampling(max_of_deviates(rows, variances), forms, [2.5, 8])


def test_independent_blocks_multiply():
    rows, variances = equicorrelated(3, 0.5)
    both = np.block([[rows, np.zeros((3, 7))], [np.zeros((12, 4)), PAPER_TREE]])
    below = (1 - equicorrelated_tail(3, 0.5, 2)) * (1 - max_of_deviates(PAPER_TREE, [1] * 7).sf(2))
    assert max_of_deviates(both, [*variances, *[1] * 7]).sf(2) == pytest.approx(1 - below, rel=2e-4)


@pytest.mark.parametrize("tiny", [1e-10, 1e-16, 1e-40])
def test_overlapping_subgroups_that_barely_differ_count_once(tiny):
    rows = [[1, 1, 0, 0, 0], [1, 0, 1, 0, 0], [1, 0, 0, 1, 1]]
    distribution = max_of_deviates(rows, [1, tiny, tiny, 1, tiny])
    pair = max_of_deviates([[1, 0], [1, 1]], [1, 1])
    for c in [2, 8, 20]:
        assert distribution.sf(c) == pytest.approx(pair.sf(c), rel=5e-3, abs=0)


def test_contrasts_of_two_leaves():
    w = np.sqrt([4, 9]) / [1, 5]
    distribution = max_of_contrasts(np.eye(2), [4, 9], [1, 5])
    assert distribution.isf(0.05) == pytest.approx(special.ndtri(0.975) * np.hypot(*w) / w.sum())


@pytest.mark.parametrize("n", [3, 4, 5, 6, 9, 16])
def test_contrasts_of_equal_leaves_are_half_the_range(n):
    distribution = max_of_contrasts(np.eye(n), np.ones(n), np.ones(n))
    assert_quantiles_match(distribution, lambda c: half_range_tail(n, c))
    assert distribution.sf(0) == distribution.sf(-1) == 1
    for c in [8, 20]:
        assert distribution.sf(c) == pytest.approx(half_range_tail(n, c), rel=2e-3, abs=0)


@pytest.mark.parametrize(("n", "spread"), [(3, 1), (4, 12), (6, 1), (6, 5), (10, 1)])
def test_contrasts_in_a_tree(n, spread):
    rng = np.random.default_rng(n)
    case = random_tree(n, rng), rng.lognormal(sigma=spread, size=n), rng.lognormal(size=n)
    assert_matches_sampling(max_of_contrasts(*case), contrast_forms(*case), [1.5, 2.5, 4.5, 8, 20])


def test_contrasts_are_the_minimum_over_a_shift():
    rng = np.random.default_rng(0)
    rows = np.array([[1, 0, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0], [0, 1, 1, 1]])
    variances, slopes = np.array([1, 0, 2, 5]), np.array([1, 4, 1, 2])
    sums = rng.normal(scale=np.sqrt(variances), size=(100_000, 4)) @ rows.T
    c, spreads = 1.6, np.sqrt(rows @ variances)
    # Each subgroup's absolute deviate is within c on one interval of shifts.
    starts, ends = ((sums + side * c * spreads) / (rows @ slopes) for side in (-1, 1))
    share = np.mean(starts.max(axis=1) > ends.min(axis=1))
    tail = max_of_contrasts(rows, variances, slopes).sf(c)
    assert tail == pytest.approx(share, abs=4 * np.sqrt(share / len(sums)))


def test_very_many_contrasts_get_a_conservative_bound():
    n = MOST_CONTRASTED + 1
    c = max_of_contrasts(np.eye(n), np.ones(n), np.ones(n)).isf(0.05)
    assert half_range_tail(n, c) < 0.05
    assert c == pytest.approx(max_of_deviates(np.eye(n), np.ones(n)).isf(0.025))


@given(families())
@example((np.vstack([np.eye(4), np.tri(4)]) > 0, np.ones(4), np.ones(4)))
def test_the_tail_falls_between_its_bounds_and_inverts(family):
    rows, variances, _ = family
    grid = np.concatenate(
        [[-np.inf, -50], np.arange(-6, 7, 0.15), [9.95, 19.95, 37, 1e300, np.inf]]
    )
    deviates, contrasts = max_of_deviates(rows, variances), max_of_contrasts(*family)
    for distribution in (deviates, contrasts):
        tails = np.array([distribution.sf(c) for c in grid])
        assert (np.diff(tails) <= 0).all()
        assert (tails[0], tails[-1]) == (1, 0)
        for level in [0.999, 0.5, 0.05, 1e-4, 1e-30]:
            assert distribution.sf(distribution.isf(level)) == pytest.approx(level, rel=1e-9, abs=0)
    for c in [-1, 2, 37]:
        assert 1 <= deviates.sf(c) / special.ndtr(-c) <= max(len(rows), 1) + 1e-12


@given(families())
def test_order_duplicates_units_and_history_change_nothing(family):
    rows, variances, slopes = family

    def summary(rows, variances):
        both = max_of_deviates(rows, variances), max_of_contrasts(rows, variances, slopes)
        return [(each.isf(0.05), each.sf(6)) for each in both if each]

    first = summary(rows, variances)
    summary(rows, variances[::-1])
    assert summary(np.vstack([rows[::-1], rows]), variances * 2.0**600) == first


@pytest.mark.parametrize("kind", ["tree", "factors", "contrasts"])
def test_critical_values_are_smooth_in_the_variances(kind):
    rows = random_factors(3, 7, np.random.default_rng(0)) if kind == "factors" else PAPER_TREE[7:]
    values = []
    # The path passes through equal variances, where a factor by eigenvectors would jump.
    for step in np.linspace(-1e-3, 1e-3, 11):
        case = rows, 1 + step * np.arange(7)
        found = (
            max_of_contrasts(*case, np.ones(7)) if kind == "contrasts" else max_of_deviates(*case)
        )
        values.append(found.isf(0.05))
    assert np.ptp(values) > 0
    assert abs(np.diff(values, 2)).max() < 1e-6


def test_the_number_of_threads_changes_no_bit():
    script = """
import numpy as np
from effmod.inference.normal._max_normal import max_of_contrasts, max_of_deviates
rng = np.random.default_rng(0)
rows, variances = rng.random((6, 50_001)) < 0.4, rng.lognormal(size=50_001)
deviates = max_of_deviates(rows, variances)
contrasts = max_of_contrasts(rows, variances, variances + 1)
print([each.sf(c) for each in (deviates, contrasts) for c in (2, 6)])
"""
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", script],
            env=os.environ | {"OMP_NUM_THREADS": threads, "OPENBLAS_NUM_THREADS": threads},
        )
        for threads in "12"
    }
    assert len(printed) == 1


@pytest.mark.parametrize("variances", [[1, -1], [1, np.nan], [1, np.inf], [1]])
def test_bad_variances_are_refused(variances):
    with pytest.raises(ValueError, match="variance"):
        max_of_deviates(np.eye(2), variances)


def test_bad_slopes_and_levels_are_refused():
    with pytest.raises(ValueError, match="slope"):
        max_of_contrasts(np.eye(2), [1, 1], [1, 0])
    with pytest.raises(ValueError, match="level"):
        max_of_deviates(np.eye(2), [1, 1]).isf(0)
