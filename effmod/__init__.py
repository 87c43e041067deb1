"""Discover and confirm effect modification in matched observational studies."""

from lazy_loader import attach, attach_stub

from effmod._version import __version__ as __version__

# The names in __init__.pyi load on first use, so that `effmod --help` needs no scikit-learn.
_name, __dir__, __all__ = attach_stub(__name__, __file__)
_module = attach(__name__, ["compat", "report", "simulation"])[0]


def __getattr__(name: str) -> object:
    return _name(name) if name in __all__ else _module(name)
