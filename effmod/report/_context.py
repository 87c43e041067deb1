"""What the estimator cannot know: the study's names, its matching, and how it was run."""

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from effmod.data._errors import InputError
from effmod.matching._balance import BALANCE_COLUMNS


@dataclass(frozen=True, eq=False)
class Context:
    title: str | None = None
    outcome: str | None = None
    treatment: str | None = None
    notes: tuple[str, ...] = ()
    balance: pd.DataFrame | None = None
    matcher: Any = None
    command: str | None = None


def checked_balance(balance: Any) -> pd.DataFrame:
    if not isinstance(balance, pd.DataFrame) or not set(BALANCE_COLUMNS) <= set(balance.columns):
        raise InputError("balance must be the DataFrame that balance_table returns.")
    if balance.empty:
        raise InputError("The balance table has no covariates.")
    return balance[BALANCE_COLUMNS].astype(float).rename(index=str).rename_axis("covariate")


def matching_settings(matcher: Any) -> dict[str, Any]:
    exact = matcher.exact
    if not pd.api.types.is_list_like(exact):
        exact = [] if exact is None else [exact]
    return {
        "distance": matcher.distance,
        "n_controls": int(matcher.n_controls),
        "exact": sorted(map(str, exact)),
        "caliper": {str(name): float(width) for name, width in (matcher.caliper or {}).items()},
        "is_optimal": bool(matcher.is_optimal_),
    }


def grower(discoverer: Any) -> Any:
    """The estimator that grew the tree, inside any pipeline or search; None for a fixed tree."""
    while isinstance(discoverer, Pipeline) or hasattr(discoverer, "best_estimator_"):
        if isinstance(discoverer, FrozenEstimator):
            return None
        is_pipeline = isinstance(discoverer, Pipeline)
        discoverer = discoverer[-1] if is_pipeline else discoverer.best_estimator_
    fixed = isinstance(discoverer, FrozenEstimator) or not hasattr(discoverer, "tree_")
    return None if fixed else discoverer


def described(estimator: Any) -> str:
    """An estimator as code on one line, without the memory addresses of any functions in it."""
    with config_context(print_changed_only=True):
        in_full = isinstance(estimator, BaseEstimator) and not hasattr(estimator, "split")
        text = estimator.__repr__(N_CHAR_MAX=10_000) if in_full else repr(estimator)
    return re.sub(r"\s*\n\s*", " ", re.sub(r" at 0x[0-9A-Fa-f]+", "", text))
