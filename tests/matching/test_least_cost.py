"""The least-cost flow against a linear programme that is written from its definition."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from effmod.matching._groups import Groups
from effmod.matching._least_cost import least_cost
from effmod.matching._problem import Subjects


def problem(seed):
    """Groups of identical people on a grid, so that costs tie, and some of their links."""
    rng = np.random.default_rng(seed)
    sides = rng.integers(1, 7, 2)
    sizes = rng.integers(1, 4, sides.sum())
    pattern = np.repeat(np.arange(len(sizes)), sizes)
    points = rng.integers(4, size=(len(sizes), 2))[pattern].astype(float)
    subjects = Subjects(points, points[:, :0], np.zeros(0), pattern)
    groups = Groups(subjects, *np.split(np.arange(len(pattern)), [sizes[: sides[0]].sum()]))
    return groups, groups.links_at(*np.nonzero(rng.random(sides) < 0.6)), rng


def best(groups, links, limit):
    """The most people kept, and then the least cost."""
    n, m = len(groups.size), links.shape[1]
    ends = 1.0 * (links[:, None] == np.arange(n)[:, None]).any(axis=0)
    # The unknowns are the counts, and each group's members who are kept.
    A = np.block([[ends, np.zeros((n, n))], [-ends, np.eye(n)]])
    bounds = [(0, None)] * m + [(0, size) for size in groups.size]
    prices = np.append(groups.costs(links) / 2**12, np.full(n, -(2.0**27)))
    x = linprog(prices, A, np.append(limit * groups.size, np.zeros(n)), bounds=bounds).x.round()
    return x[m:].sum(), x[:m] @ groups.costs(links)


@settings(max_examples=60, deadline=None)
@given(st.integers(0, 2**32 - 1), st.integers(2, 4), st.booleans())
def test_it_is_the_best_from_any_start(seed, limit, mended):
    groups, links, rng = problem(seed)
    known = None
    if mended:
        early = rng.random(links.shape[1]) < 0.5
        counts = np.zeros(links.shape[1], np.int64)
        counts[early], prices = least_cost(groups, links[:, early], limit)
        known = counts, prices
    counts, prices = least_cost(groups, links, limit, known)
    loads, costs = groups.loads(links, counts), groups.costs(links)
    assert (counts >= 0).all()
    assert (loads <= limit * groups.size).all()
    kept, total = best(groups, links, limit)
    assert np.minimum(loads, groups.size).sum() == kept
    assert counts @ costs == total
    slack = costs - prices[links].sum(axis=0)
    assert (slack >= 0).all()
    assert not slack[counts > 0].any()
