"""Discover and confirm effect modification in matched observational studies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from effmod.data._errors import EffmodWarning as EffmodWarning
    from effmod.data._errors import HonestyWarning as HonestyWarning
    from effmod.data._errors import InputError as InputError
    from effmod.data._errors import SmallSubgroupWarning as SmallSubgroupWarning
    from effmod.data._read import read_table as read_table
    from effmod.data._study import prepare_study as prepare_study
    from effmod.discovery._cart import CARTDiscoverer as CARTDiscoverer
    from effmod.discovery._cate import CATEDiscoverer as CATEDiscoverer
    from effmod.discovery._causal_tree import CausalTreeDiscoverer as CausalTreeDiscoverer
    from effmod.discovery._factors import FactorSubgroups as FactorSubgroups
    from effmod.discovery._split import HonestSplit as HonestSplit
    from effmod.discovery._tree import SubgroupTree as SubgroupTree
    from effmod.honest._cross_fit import CrossFitDiscovery as CrossFitDiscovery
    from effmod.honest._discovery import SubgroupDiscovery as SubgroupDiscovery
    from effmod.inference._amplify import amplify as amplify
    from effmod.inference._scores import MScores as MScores
    from effmod.inference._submax import SubmaxTest as SubmaxTest
    from effmod.inference._survival import (
        prentice_wilcoxon_differences as prentice_wilcoxon_differences,
    )
    from effmod.inference._truncated_product import truncated_product as truncated_product
    from effmod.matching._balance import balance_table as balance_table
    from effmod.matching._matcher import OptimalMatcher as OptimalMatcher
    from effmod.simulation._power import simulate_power as simulate_power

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
