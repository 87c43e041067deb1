"""Cost-complexity pruning (Breiman et al., Classification and Regression Trees)."""

import numpy as np

from effmod.data._types import Bools, Floats
from effmod.discovery._grow import Grown
from effmod.discovery._histograms import TIE, variance


def collapse_costs(nodes: list[int], gains: Floats) -> Floats:
    """For each step, the cost per leaf at which pruning takes its split away.

    A split stands or falls with those below it that raise its mean gain, and never outlasts
    the split above it.
    """
    above = [(node - 1) // 2 for node in nodes]
    costs = gains[: len(nodes)].tolist()
    branches: list[list[tuple[float, int]]] = [[] for _ in nodes]
    for t in reversed(range(len(nodes))):
        below, total, size = sorted(branches[t]), costs[t], 1
        while below and below[-1][0] > total / size:
            mean, count = below.pop()
            total, size = total + mean * count, size + count
        costs[t] = total / size
        if t:
            branches[above[t]] += [*below, (costs[t], size)]
    for t in range(1, len(nodes)):
        costs[t] = min(costs[t], costs[above[t]])
    return np.array(costs, dtype=np.float64)


def cross_validated_steps(grown: Grown, n_holdout: int | None) -> Bools:
    """Which steps remain at the cost with the best cross-validated criterion.

    The bare root is scored by the folds' bare roots, and ties go to the smaller tree.
    """
    *by_fold, own = (collapse_costs(*tree) for tree in zip(grown.nodes, grown.gains, strict=True))
    if not (own > TIE).any():
        return np.zeros(len(own), dtype=bool)
    fold_costs = np.concatenate(by_fold)
    if n_holdout:
        # The criterion is tried on every stretch of costs over which no tree changes.
        levels = _levels(np.append(own, fold_costs[fold_costs < own[0]]))
        value = _honest_value(grown, n_holdout)
    else:
        # Breiman et al. try each subtree once.
        levels, value = _levels(own), _least_squares_value(grown)
    candidates = np.concatenate([[np.inf], np.sqrt(levels[:-1] * levels[1:]), [0.0]]) + TIE / 4
    gains = value[..., 0] + value[..., 1] - value[..., 2]
    fold_gains = np.concatenate([gains[k, : len(costs)] for k, costs in enumerate(by_fold)])
    order = np.argsort(-fold_costs, kind="stable")
    n_kept = np.searchsorted(-fold_costs[order], -candidates)
    scores = np.append(0.0, fold_gains[order].cumsum())[n_kept]
    return own > candidates[np.argmax(scores >= scores.max() - TIE)]


def _levels(costs: Floats) -> Floats:
    """The distinct positive costs, falling."""
    levels = np.sort(costs[costs > TIE])[::-1]
    return levels[np.append(True, levels[:-1] - levels[1:] > TIE)]


def _least_squares_value(grown: Grown) -> Floats:
    """How far each node's training mean lowers the mean squared error on the left-out fold."""
    means = grown.training[1] / np.maximum(grown.training[0], 1)
    count, total = grown.held_out[:2]
    return means * (2 * total - means * count) / count[:, 0, 2].sum()


def _honest_value(grown: Grown, n_holdout: int) -> Floats:
    """Each node's term of Athey and Imbens's criterion, computed on the left-out fold."""
    count, total = grown.held_out[:2]
    n_fold = count[:, :1, 2:].clip(min=1)
    spread = np.where(count > 1, variance(grown.held_out), variance(grown.training))
    value = total * total / np.maximum(count, 1) / n_fold - (1 / n_fold + 1 / n_holdout) * spread
    # A node with no left-out sets has no squared mean, and so no bias in it to take away.
    return (value + (count == 0) * spread / n_fold) / len(count)


def with_min_leaves(kept: Bools, min_leaves: int) -> list[int]:
    """The steps kept, topped up with the earliest others until there are enough leaves."""
    lacking = max(min_leaves - 1 - int(kept.sum()), 0)
    return sorted([*np.flatnonzero(kept).tolist(), *np.flatnonzero(~kept)[:lacking].tolist()])
