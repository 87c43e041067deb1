import numpy as np
import pytest

from effmod import HonestSplit, InputError


def parts(n, groups=None, **settings):
    (only,) = HonestSplit(**settings).split(np.zeros((n, 1)), groups=groups)
    return only


@pytest.mark.parametrize(("size", "expected"), [(0.25, 25), (0.29, 29), (40, 40)])
def test_the_parts_are_disjoint_and_complete(size, expected):
    discovery, holdout = parts(100, discovery_size=size, random_state=0)
    assert len(discovery) == expected
    assert sorted([*discovery, *holdout]) == list(range(100))


def test_every_set_is_as_likely_to_be_chosen():
    chosen = np.concatenate([parts(8, random_state=seed)[0] for seed in range(2000)])
    assert np.abs(np.bincount(chosen) - 500).max() < 4 * np.sqrt(2000 * 0.25 * 0.75)


def test_sets_stay_whole_in_any_row_order():
    labels = np.random.default_rng(0).permutation([*range(40), *range(40), np.nan])
    for rows, sets in zip(
        parts(81, labels, random_state=3), parts(40, random_state=3), strict=True
    ):
        assert sorted(labels[rows]) == sorted([*sets, *sets])


@pytest.mark.parametrize("size", [0, 1.0, -1, True, "half", 100, 0.001])
def test_impossible_sizes_are_refused(size):
    with pytest.raises(InputError, match="discovery_size"):
        parts(100, discovery_size=size)
