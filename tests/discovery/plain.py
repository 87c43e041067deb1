"""Slow trees, written from the definitions, for numeric covariates with no missing values."""

import numpy as np


def worth(y, n_sets, n_holdout):
    """A leaf's term in the criterion; least squares has no variance term."""
    value = len(y) / n_sets * y.mean() ** 2
    return value - (1 / n_sets + 1 / n_holdout) * y.var(ddof=1) if n_holdout else value


def inside(path, X):
    rows = np.ones(len(X), dtype=bool)
    for column, threshold, left in path:
        rows &= (X[:, column] <= threshold) == left
    return rows


def grow(X, y, max_leaves, min_sets_leaf, n_holdout):
    """Best first. A node is its path from the root; the result maps nodes to children."""

    def value(path):
        return worth(y[inside(path, X)], len(y), n_holdout)

    def best_split(path):
        options = [(0.0, None)]
        for column in range(X.shape[1]):
            for threshold in np.unique(X[inside(path, X), column]):
                children = [(*path, (column, threshold, left)) for left in (True, False)]
                if min(inside(child, X).sum() for child in children) >= min_sets_leaf:
                    options.append((sum(map(value, children)) - value(path), children))
        return max(options, key=lambda option: round(option[0], 11))

    tree, leaves = {}, {(): best_split(())}
    while len(leaves) < max_leaves:
        path = max(leaves, key=lambda path: leaves[path][0])
        if leaves[path][1] is None:
            break
        tree[path] = leaves.pop(path)[1]
        leaves |= {child: best_split(child) for child in tree[path]}
    return tree, {path: value(path) for path in [*tree, *leaves]}


def subtrees(tree, path=()):
    """The leaves of every pruned form of the tree."""
    yield [path]
    if path in tree:
        left, right = tree[path]
        for some in subtrees(tree, left):
            yield from (some + others for others in subtrees(tree, right))


class Pruner:
    def __init__(self, tree, values):
        self.options = [(sum(values[path] for path in paths), paths) for paths in subtrees(tree)]

    def at(self, cost):
        return max(self.options, key=lambda option: option[0] - cost * len(option[1]))[1]

    def costs(self):
        """The costs per leaf at which the best subtree changes, falling."""
        found, (value, leaves) = [], self.options[0]
        while larger := [option for option in self.options if len(option[1]) > len(leaves)]:
            slopes = [(v - value) / (len(paths) - len(leaves)) for v, paths in larger]
            found.append(max(slopes))
            value, leaves = larger[np.argmax(slopes)]
        return found


def left_out_worth(path, X, y, left_out, n_holdout):
    new, old = y[inside(path, X) & left_out], y[inside(path, X) & ~left_out]
    if not n_holdout:
        return -np.sum((new - old.mean()) ** 2)
    if len(new) > 1:
        return worth(new, left_out.sum(), n_holdout)
    # The variance must come from the training sets.
    spread = old.var(ddof=1)
    return np.sum(new**2 - spread) / left_out.sum() - spread / n_holdout


def pruned_leaves(X, y, folds, max_leaves, min_sets_leaf, n_holdout=None):
    """Each row's leaf in the tree pruned by cross-validation."""
    y = y - y.mean()
    masks = [folds == k for k in range(folds.max() + 1)]
    whole, *pruners = (
        Pruner(*grow(X[~out], y[~out], max_leaves, min_sets_leaf, n_holdout))
        for out in [folds < 0, *masks]
    )
    levels = whole.costs()
    if n_holdout and levels:
        levels += [cost for pruner in pruners for cost in pruner.costs() if cost < levels[0]]
    levels = np.array([*sorted(levels, reverse=True), 0.0])

    def score(cost):
        return sum(
            left_out_worth(path, X, y, out, n_holdout)
            for pruner, out in zip(pruners, masks, strict=True)
            for path in pruner.at(cost)
        )

    best = max([1e9, *np.sqrt(levels[:-1] * levels[1:])], key=lambda cost: round(score(cost), 9))
    return np.argmax([inside(path, X) for path in whole.at(best)], axis=0)
