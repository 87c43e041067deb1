"""Grow the tree on all sets and the trees of all folds together, best split first.

Growing them in step lets each array operation serve every tree. Tree k leaves out fold k, and
the last tree leaves out nothing. A leaf lives in a slot: at step t the left child takes over its
parent's slot, and the right child takes slot t + 1.
"""

from typing import NamedTuple

import numpy as np

from effmod.data._types import Floats, Ints
from effmod.discovery._bins import Binned, Step
from effmod.discovery._histograms import TIE, Batches, best_splits, first_best

# Batches are handled in blocks of about this many numbers, which bounds the memory.
_BLOCK = 500_000


class Grown(NamedTuple):
    """Unpruned trees."""

    steps: list[Step]  # of the tree on all sets
    nodes: list[list[int]]  # for each tree, the node split at each of its steps
    gains: Floats  # by (tree, step)
    #: Sums over the sets that grew each fold's tree and over the fold itself, by
    #: (kind of sum, fold, step, side); the sides are left, right and both.
    training: Floats
    held_out: Floats


def grow(
    columns: list[Binned],
    response: Floats,
    folds: Ints,
    n_folds: int,
    n_holdout: int | None,
    *,
    min_leaves: int,
    max_leaves: int,
    min_sets_leaf: int,
) -> Grown:
    """Grow by least squares or, given `n_holdout`, by the honest criterion.

    Ties go to the first column. With no folds, `folds` must hold only ones.
    """
    batches = Batches(columns, response, folds)
    n_trees, trees = n_folds + 1, np.arange(n_folds + 1)
    n_sums = 3 if n_holdout or batches.wide_factors else 2
    shape = (n_sums, n_trees, batches.n_bins)
    size = max(_BLOCK // (n_trees * len(batches.segments)), 4096)
    blocks = [slice(start, start + size) for start in range(0, len(batches.folds), size)]

    sums = np.empty((n_sums, max_leaves, n_trees, batches.n_bins))
    sums[:, 0] = _root_histograms(batches, blocks, shape)
    n_sets = np.tile(sums[0, 0, :, batches.span(0)].sum(axis=1), 2)
    penalty = 1 / n_sets + 1 / n_holdout if n_holdout else None
    gains = np.full((n_trees, max_leaves), -np.inf)
    cuts, larger_left = np.zeros(gains.shape, dtype=np.intp), np.zeros(gains.shape, dtype=bool)
    slot_of = np.zeros((n_trees, len(batches.folds)), dtype=np.int16)
    children = np.concatenate([sums[:, 0], sums[:, 0]], axis=1)
    slots: Ints = np.zeros(n_trees, dtype=np.intp)
    taken: list[Ints] = []
    taken_gains, full_tree = [], []

    for t in range(max_leaves - 1):
        found = best_splits(children, batches, n_sets, penalty, min_sets_leaf)
        for table, values in zip((gains, cuts, larger_left), found, strict=True):
            table[trees, slots], table[:, t] = values[:n_trees], values[n_trees:]
        slots = first_best(gains)
        gain, cut, keep_left = gains[trees, slots], cuts[trees, slots], larger_left[trees, slots]
        growing = gain > (TIE if t + 1 >= min_leaves else -np.inf)
        if taken:
            growing &= taken[-1] >= 0
        if not growing.any():
            break
        taken.append(np.where(growing, slots, -1))
        taken_gains.append(gain)

        parent, segment = sums[:, slots, trees], batches.segment_of[cut]
        left = batches.left_bins(parent, cut, keep_left)
        if growing[-1]:
            full_tree.append((segment[-1], left[-1], parent[0, -1].copy()))
        # Only the smaller child is summed; the larger is what remains of the parent.
        smaller = np.zeros(shape)
        chosen = taken[-1].astype(np.int16)[:, None]
        for block in blocks:
            tree, batch = np.nonzero(slot_of[:, block] == chosen)
            batch += block.start
            right = ~left[tree, batches.bins[batch, segment[tree]]]
            slot_of[tree[right], batch[right]] = t + 1
            counted = (right == keep_left[tree]) & (batches.folds[batch] != tree)
            smaller += batches.histograms(batch[counted], tree[counted], shape)
        on_left = np.where(keep_left[:, None], parent - smaller, smaller)
        children = np.concatenate([on_left, parent - on_left], axis=1)
        sums[:, slots, trees], sums[:, t + 1] = on_left, children[:, n_trees:]

    history = np.array(taken, dtype=np.intp).reshape(len(taken), n_trees)
    nodes = [_split_nodes(row) for row in history.T.tolist()]
    steps = [_step(batches, node, *made) for node, made in zip(nodes[-1], full_tree, strict=True)]
    by_step = _sums_by_step(batches, slot_of[:-1], history[:, :-1])
    return Grown(steps, nodes, np.reshape(taken_gains, history.shape).T, *by_step)


def _root_histograms(batches: Batches, blocks: list[slice], shape: tuple[int, int, int]) -> Floats:
    by_fold = np.zeros((shape[0], shape[1] + 1, shape[2]))
    index = np.arange(len(batches.folds))
    for block in blocks:
        by_fold += batches.histograms(index[block], batches.folds[block], by_fold.shape)
    return by_fold.sum(axis=1, keepdims=True) - by_fold[:, :-1]


def _split_nodes(slots: list[int]) -> list[int]:
    """Turn the slot split at each step into the number of its node."""
    node_in, nodes = [0], []
    for t, slot in enumerate(slots):
        if slot < 0:
            break
        nodes.append(node_in[slot])
        node_in[slot] = 2 * t + 1
        node_in.append(2 * t + 2)
    return nodes


def _step(batches: Batches, node: int, segment: int, left: np.ndarray, counts: Floats) -> Step:
    binned, shift = batches.segments[segment]
    left, counts = left[batches.span(segment)], counts[batches.span(segment)]
    if shift:
        left, counts = np.roll(left, -1), np.roll(counts, -1)
    return Step(node, binned, left, counts)


def _sums_by_step(batches: Batches, slot_of: Ints, history: Ints) -> tuple[Floats, Floats]:
    """Add up the leaves of each fold's tree, undoing the steps from the last."""
    n_steps, n_folds = history.shape
    leaves = np.empty((3, n_folds, 2 * n_steps + 2))
    for fold, slots in enumerate(slot_of):
        index = 2 * slots + (batches.folds == fold)
        leaves[:, fold] = [np.bincount(index, w, leaves.shape[2]) for w in batches.sums]
    leaves = leaves.reshape(3, n_folds, n_steps + 1, 2)
    folds, sides = np.arange(n_folds), np.empty((3, n_folds, n_steps, 3, 2))
    for t in reversed(range(n_steps)):
        # A tree that had stopped growing has nothing in slot t + 1.
        left, right = leaves[:, folds, history[t]], leaves[:, :, t + 1]
        sides[:, :, t, 0], sides[:, :, t, 1] = left, right
        leaves[:, folds, history[t]] = sides[:, :, t, 2] = left + right
    return sides[..., 0], sides[..., 1]
