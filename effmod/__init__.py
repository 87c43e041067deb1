"""Discover and confirm effect modification in matched observational studies."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Names load on first use, so that `effmod --help` does not wait for scikit-learn.
_HOMES = {
    "CARTDiscoverer": "discovery._cart",
    "CATEDiscoverer": "discovery._cate",
    "CausalTreeDiscoverer": "discovery._causal_tree",
    "CrossFitDiscovery": "honest._cross_fit",
    "EffmodWarning": "data._errors",
    "FactorSubgroups": "discovery._factors",
    "HonestSplit": "discovery._split",
    "HonestyWarning": "data._errors",
    "InputError": "data._errors",
    "MScores": "inference._scores",
    "OptimalMatcher": "matching._matcher",
    "SmallSubgroupWarning": "data._errors",
    "SubgroupDiscovery": "honest._discovery",
    "SubgroupTree": "discovery._tree",
    "SubmaxTest": "inference._submax",
    "amplify": "inference._amplify",
    "balance_table": "matching._balance",
    "prentice_wilcoxon_differences": "inference._survival",
    "prepare_study": "data._study",
    "read_table": "data._read",
    "simulate_power": "simulation._power",
    "truncated_product": "inference._truncated_product",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("compat", "report", "simulation"):
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
