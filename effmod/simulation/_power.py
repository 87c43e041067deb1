"""Power by simulation."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import binomtest
from sklearn import config_context
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.parallel import delayed

from effmod._parallel import run_jobs
from effmod.data._arguments import check_whole, fill_in, resolve_seed
from effmod.data._errors import InputError, SmallSubgroupWarning
from effmod.simulation._designs import make_design


def simulate_power(
    estimator: Any,
    design: str | Callable[[np.random.Generator], Any],
    n_replications: int,
    n_jobs: int | None = None,
    random_state: Any = None,
) -> pd.Series:
    """How often an estimator rejects on data from a design.

    Parameters
    ----------
    estimator : estimator
        Anything with `reject_` after `fit`, or a Pipeline that ends in one. A `random_state`
        left as None gets a new seed in each replication.
    design : str or callable
        A name from `effmod.simulation.DESIGNS`, or a function of a NumPy generator. It returns
        ``(X, y)``, ``(X, y, treatment, matched_set)``, or a dict of those arguments.
    n_replications : int
        The number of data sets. Use a few hundred for a real plan.
    n_jobs : int, optional
        Jobs for joblib. Inside ``joblib.parallel_config(backend="dask")`` the replications go
        to the cluster of a running ``distributed.Client``, which needs the extra ``distributed``.
        Each has a seed stream of its own, so the result is the same.
    random_state : int, optional
        With the same seed, different estimators meet the same data sets.

    Returns
    -------
    Series
        `power`, its Monte Carlo `standard_error` and exact 95% interval (`ci_low`, `ci_high`),
        `n_replications` and `seed`. Where trees are grown, ``used_NAME`` is the share of them
        that split on each covariate.

    Examples
    --------
    >>> from effmod import SubgroupDiscovery
    >>> result = simulate_power(SubgroupDiscovery(), "lsd_continuous_2", 10, random_state=0)
    >>> bool(result["power"] > 0.5)
    True
    """
    check_whole("n_replications", n_replications, 1)
    seed = resolve_seed(random_state)
    draw = make_design(design) if isinstance(design, str) else design
    if not callable(draw):
        raise InputError("design must be a name, or a function of a NumPy generator.")
    jobs = (delayed(_replicate)(estimator, draw, seed, index) for index in range(n_replications))
    rejections, used = 0, Counter[str]()
    for rejected, shares in run_jobs(jobs, n_jobs, "Simulating", n_replications):
        rejections += rejected
        used.update(shares)
    power = rejections / n_replications
    interval = binomtest(rejections, n_replications).proportion_ci()
    result = {
        "power": power,
        "standard_error": (power * (1 - power) / n_replications) ** 0.5,
        "ci_low": interval.low,
        "ci_high": interval.high,
        "n_replications": n_replications,
        "seed": seed,
    }
    return pd.Series(result | {f"used_{n}": used[n] / n_replications for n in sorted(used)})


def _replicate(
    estimator: Any, draw: Callable[[np.random.Generator], Any], seed: int, index: int
) -> tuple[bool, dict[str, float]]:
    for_data, for_fit = np.random.SeedSequence(seed, spawn_key=(index,)).spawn(2)
    arguments = _fit_arguments(draw(np.random.default_rng(for_data)))
    model = clone(estimator)
    fill_in(model, random_state=int(for_fit.generate_state(1)[0]))
    X, y = arguments.pop("X"), arguments.pop("y")
    routing = True if arguments and isinstance(model, Pipeline) else None
    with warnings.catch_warnings(), config_context(enable_metadata_routing=routing):
        warnings.simplefilter("ignore", SmallSubgroupWarning)
        model.fit(X, y, **arguments)
    while isinstance(model, Pipeline):
        model = model[-1]
    if not hasattr(model, "reject_"):
        raise InputError(f"{type(model).__name__} makes no decision: it has no reject_ after fit.")
    trees = [half.tree_ for half in getattr(model, "halves_", [model]) if hasattr(half, "tree_")]
    counts = Counter(name for tree in trees for name in tree.features_used)
    return bool(model.reject_), {name: count / len(trees) for name, count in counts.items()}


def _fit_arguments(data: Any) -> dict[str, Any]:
    if isinstance(data, Mapping) and {"X", "y"} <= data.keys():
        return dict(data)
    if isinstance(data, tuple) and len(data) in (2, 4):
        return dict(zip(("X", "y", "treatment", "matched_set"), data, strict=False))
    raise InputError(
        "The design must return (X, y), (X, y, treatment, matched_set), or a dict of these."
    )
