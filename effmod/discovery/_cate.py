"""Subgroups distilled from any EconML estimator of conditional effects."""

import inspect
from contextlib import nullcontext
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
from joblib import parallel_config
from sklearn import config_context
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor

from effmod.data._arguments import fill_in, random_stream, resolve_seed, seeded_globally
from effmod.data._covariates import Covariate, Factor
from effmod.data._errors import InputError
from effmod.data._types import Floats, Ints
from effmod.discovery._base import TreeDiscoverer
from effmod.discovery._bins import Binned, Step
from effmod.discovery._prune import collapse_costs, with_min_leaves
from effmod.discovery._response import standardized


class CATEDiscoverer(TreeDiscoverer):
    """Fit an EconML estimator, and distil its effects into a tree with EconML's interpreter.

    Matching has already adjusted for the covariates, so the estimator is shown a randomised
    experiment with one subject per set. The subject is treated or a control at random, and its
    outcome is plus or minus half the set's standardised `target`. The estimator's X has the
    covariates in order of name, with factors as indicators, and with missing numbers at the median
    beside an indicator.

    Parameters
    ----------
    estimator : EconML estimator, optional
        Anything with ``fit(Y, T, X=X)`` and ``effect(X)``, or a forest of ``econml.grf``. By
        default `CausalForestDML`.
    target, min_leaves, max_leaves, min_sets_leaf
        As for `CARTDiscoverer`.
    min_gain : float, default=0.05
        Prune until each split explains this share of the variance of the estimated effects.
    random_state : int, optional
        The seed, also for an estimator that has none. Left out, `SubgroupDiscovery` supplies
        its own.

    Attributes
    ----------
    tree_ : SubgroupTree
        The subgroups found.
    estimator_ : EconML estimator or None
        The fitted copy of the estimator; None if the data allowed no split.

    References
    ----------
    Athey, Tibshirani and Wager, "Generalized random forests".

    Examples
    --------
    >>> import pandas as pd
    >>> X = pd.DataFrame({"male": [0, 1] * 100, "age": range(200)})
    >>> CATEDiscoverer(random_state=0).fit(X, [0, 2] * 100).tree_.features_used
    ['male']
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        target: str = "rank",
        min_leaves: int = 2,
        max_leaves: int = 16,
        min_sets_leaf: int = 20,
        min_gain: float = 0.05,
        random_state: Any = None,
    ) -> None:
        self.estimator = estimator
        self.target = target
        self.min_leaves = min_leaves
        self.max_leaves = max_leaves
        self.min_sets_leaf = min_sets_leaf
        self.min_gain = min_gain
        self.random_state = random_state

    def _prepare(self) -> None:
        if not isinstance(self.min_gain, Real) or not 0 <= float(self.min_gain) <= 1:
            raise InputError(f"min_gain must be a share from 0 to 1; got {self.min_gain!r}.")
        if self.estimator is not None and not (
            _is_grf(self.estimator)
            or (hasattr(self.estimator, "fit") and hasattr(self.estimator, "effect"))
        ):
            raise InputError(
                "estimator must be an EconML estimator, with the methods fit and effect; "
                f"got a {type(self.estimator).__name__}."
            )
        self.estimator_: Any = None

    def _find_steps(
        self, columns: list[Binned], values: dict[str, Covariate], response: Floats, groups: Ints
    ) -> dict[int, Step]:
        seed = resolve_seed(self.random_state)
        estimator = _forest() if self.estimator is None else clone(self.estimator, safe=False)
        fill_in(estimator, random_state=seed)
        treated = random_stream(seed, "arms").permutation(len(response)) % 2
        features = np.column_stack([_encoded(b, values[b.column.name]) for b in columns])
        # EconML's encoders must give arrays.
        with config_context(transform_output="default"), seeded_globally(seed):
            effects = _effects(estimator, features, treated, (treated - 0.5) * response)
        if len(effects) != len(response) or not np.isfinite(effects).all():
            raise InputError(
                f"{type(estimator).__name__} did not estimate one finite effect for each set. "
                "Use another estimator, or simpler models within it."
            )
        self.estimator_ = estimator
        # The response has variance 1, so this rounding removes only floating-point noise.
        effects = standardized(effects.round(9))
        steps, gains = _distil(columns, effects, self.max_leaves, self._fewest_rows(groups))
        kept = collapse_costs([step.node for step in steps], gains) >= self.min_gain
        return {t: steps[t] for t in with_min_leaves(kept, self.min_leaves)}


def _is_grf(estimator: Any) -> bool:
    """Whether it is one of EconML's plain forests, which take ``fit(X, T, y)``."""
    if not any(kind.__module__.startswith("econml.grf") for kind in type(estimator).__mro__):
        return False
    return list(inspect.signature(estimator.fit).parameters)[:3] == ["X", "T", "y"]


def _effects(estimator: Any, features: Floats, treated: Ints, outcomes: Floats) -> Floats:
    if _is_grf(estimator):
        return np.ravel(estimator.fit(features, treated, outcomes).predict(features))
    # Orthogonal forests draw from the global stream, which their workers would not share.
    in_order = type(estimator).__module__.startswith("econml.orf")
    with parallel_config(backend="sequential") if in_order else nullcontext():
        estimator.fit(outcomes, treated, X=features)
        return np.ravel(estimator.effect(features))


def _forest() -> Any:
    from econml.dml import CausalForestDML

    # Neither the outcome nor the treatment can be predicted from X, by construction.
    return CausalForestDML(
        model_y=DummyRegressor(), model_t=DummyClassifier(), discrete_treatment=True, n_jobs=1
    )


def _encoded(binned: Binned, values: Covariate) -> Floats:
    if isinstance(values, Factor):
        return (binned.codes[:, None] == np.unique(binned.codes)[1:]).astype(np.float64)
    missing = np.isnan(values)
    filled = np.where(missing, np.nanmedian(values), values)
    return np.column_stack([filled, missing] if missing.any() else [filled])


def _orderings(binned: Binned, effects: Floats) -> list[Ints]:
    """Each bin's place in the orders worth splitting: levels by effect, missing at either end."""
    bins = np.arange(binned.n_bins)
    if binned.bounds is not None:
        return [bins, (bins + 1) % binned.n_bins] if binned.column.has_missing else [bins]
    totals, counts = (np.bincount(binned.codes, w, binned.n_bins) for w in (effects, None))
    return [np.argsort(np.argsort(totals / counts.clip(min=1), kind="stable"))]


def _distil(
    columns: list[Binned], effects: Floats, max_leaves: int, min_sets_leaf: int
) -> tuple[list[Step], Floats]:
    """The interpreter's splits in the order made, and the variance that each explains."""
    from econml.cate_interpreter import SingleTreeCateInterpreter

    orderings = [(binned, places) for binned in columns for places in _orderings(binned, effects)]
    interpreter = SingleTreeCateInterpreter(
        max_leaf_nodes=max_leaves, min_samples_leaf=min_sets_leaf, random_state=0
    )
    places = np.column_stack([places[binned.codes] for binned, places in orderings])
    # The interpreter is handed finished effects, so that it can split on other columns.
    estimated = SimpleNamespace(const_marginal_effect=lambda X: effects)
    tree = interpreter.interpret(estimated, places).tree_model_.tree_
    error = tree.impurity * tree.n_node_samples / len(effects)
    steps: list[Step] = []
    gains = []
    leaves = {0: (0, np.arange(len(effects)))}  # the interpreter's node: ours, and its sets
    while splittable := [node for node in leaves if tree.children_left[node] >= 0]:
        # Children are numbered as they are made, so the least number marks the next split.
        node = min(splittable, key=lambda node: tree.children_left[node])
        number, sets = leaves.pop(node)
        binned, order = orderings[tree.feature[node]]
        left, codes = order <= tree.threshold[node], binned.codes[sets]
        counts = np.bincount(codes, minlength=binned.n_bins).astype(np.float64)
        first, second = tree.children_left[node], tree.children_right[node]
        leaves[first] = (2 * len(steps) + 1, sets[left[codes]])
        leaves[second] = (2 * len(steps) + 2, sets[~left[codes]])
        steps.append(Step(number, binned, left, counts))
        gains.append(error[node] - error[first] - error[second])
    return steps, np.array(gains, dtype=np.float64)
