"""Split the sets into a discovery part and a holdout, which share no set and no cluster."""

import copy
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from effmod.data._arguments import fill_in, is_whole, random_stream
from effmod.data._design import FEWEST_CLUSTERS, as_they_appear
from effmod.data._errors import InputError, counted
from effmod.data._set_level import set_level
from effmod.data._sets import MatchedSets
from effmod.data._types import Ints
from effmod.discovery._split import HonestSplit
from effmod.estimators._sample import Sample

# Where sets cross clusters, the split that keeps the most sets among this many is taken.
_TRIES = 20


def split_sets(splitter: Any, sample: Sample, seed: int) -> tuple[Ints, Ints]:
    """The positions of the discovery sets and the holdout sets, from the splitter's first split."""
    n_sets = sample.sets.n_sets
    splitter = HonestSplit() if splitter is None else splitter
    if isinstance(splitter, str) or not hasattr(splitter, "split"):
        raise InputError(
            "splitter must be a scikit-learn splitter, such as HonestSplit(discovery_size=0.25) "
            f"or PredefinedSplit; got a {type(splitter).__name__}."
        )
    splitter = copy.deepcopy(splitter)
    fill_in(splitter, random_state=seed)
    discovery, holdout = map(np.sort, _first_split(splitter, sample))
    if not len(discovery) or not len(holdout):
        raise InputError(f"Too few sets to split: the splitter left a part of {n_sets:,} empty.")
    both = np.concatenate([discovery, holdout])
    if both.dtype.kind not in "iu" or both.min() < 0 or both.max() >= n_sets:
        raise InputError(
            f"The splitter must give positions among the {counted(n_sets, 'set')}, which are in "
            "the order of their labels. It splits sets, not people."
        )
    if np.bincount(both.astype(np.intp)).max() > 1:
        raise InputError(
            "The splitter gave a set twice. The discovery part and the holdout must be disjoint, "
            "and neither may repeat a set."
        )
    discovery, holdout, sets = discovery.astype(np.intp), holdout.astype(np.intp), sample.sets
    if sets.cluster is not None and type(splitter) is not HonestSplit:
        held = np.isin(sets.cluster, sets.cluster[sets.members_of(holdout)])
        discovery = discovery[~np.logical_or.reduceat(held, sets.offsets[:-1])[discovery]]
        if not len(discovery):
            raise InputError(
                "Every set of the discovery part shares a cluster with the holdout. Use "
                "HonestSplit, which takes whole clusters, or SubmaxTree, which needs no holdout."
            )
    return discovery, holdout


def _first_split(splitter: Any, sample: Sample) -> tuple[Ints, Ints]:
    sets = sample.sets
    if type(splitter) is HonestSplit:
        return honest_parts(splitter, sets)
    # The splitter sees no outcomes: its y is constant, and its groups are sets or clusters.
    groups = []
    if hasattr(splitter, "get_metadata_routing") and splitter.get_metadata_routing().consumes(
        "split", ["groups"]
    ):
        units = sets.owners if sets.cluster is None else linked_clusters(sets)
        groups = [units[sets.offsets[:-1]]]
    table = set_level(sample.table, sets) if sample.measure.of_people else sample.table
    splits = splitter.split(table, np.zeros(sets.n_sets, dtype=np.int8), *groups)
    return next(iter(splits), (np.empty(0, int), np.empty(0, int)))


def honest_parts(splitter: HonestSplit, sets: MatchedSets) -> tuple[Ints, Ints]:
    """A random split of the sets or of their clusters. A set that would straddle it is left out."""
    if sets.cluster is None:
        return next(splitter.split(np.empty((sets.n_sets, 0))))
    units, size, starts = linked_clusters(sets), splitter.discovery_size, sets.offsets[:-1]
    if units.max() + 1 < FEWEST_CLUSTERS or np.bincount(units).max() > len(units) / 4:
        units = as_they_appear(sets.cluster)
    n_units, seeds = int(units.max()) + 1, [splitter.random_state]
    if is_whole(size) and 1 <= size < sets.n_sets:
        size = size / sets.n_sets
    if crossed := sets.vary_within(units):
        if isinstance(size, float) and 0 < size < 1:
            # A share p of the clusters holds about p² of the pairs.
            size = size**0.5 / (size**0.5 + (1 - size) ** 0.5)
        seeds = random_stream(seeds[0], "clusters").integers(2**31, size=_TRIES).tolist()
    splits = []
    for seed in seeds:
        chosen = next(
            HonestSplit(discovery_size=size, random_state=seed).split(np.empty((n_units, 0)))
        )[0]
        inside = np.isin(np.arange(n_units), chosen)
        shares = (
            np.add.reduceat(1 * inside[units], starts) / sets.sizes
            if crossed
            else inside[units[starts]]
        )
        splits.append((np.flatnonzero(shares == 1), np.flatnonzero(shares == 0)))
    return max(splits, key=lambda parts: len(parts[0]) * len(parts[1]))


def linked_clusters(sets: MatchedSets) -> Ints:
    """For each member, their group of clusters that sets tie together, numbered as they appear."""
    assert sets.cluster is not None
    if "cluster" not in sets.uneven:
        return as_they_appear(sets.cluster)
    count, firsts = int(sets.cluster.max()) + 1, sets.cluster[sets.offsets[sets.owners]]
    links = sparse.coo_array((np.ones(len(firsts), bool), (firsts, sets.cluster)), (count, count))
    return as_they_appear(connected_components(links, directed=False)[1][sets.cluster])
