"""Put on record, at the time of the fit, how an estimator was set up."""

import textwrap
from dataclasses import asdict
from numbers import Real
from typing import Any

from sklearn.pipeline import Pipeline

from effmod.data._arguments import described
from effmod.discovery._cate import CATEDiscoverer
from effmod.discovery._split import HonestSplit
from effmod.inference.effects._measure import Measure
from effmod.inference.search._settings import Settings
from effmod.report._part import Growth


def growth(model: Any, found: Any) -> Growth:
    """How a fitted SubgroupDiscovery split its sets and grew its tree, by `found`."""
    given, splitter = model.discoverer, model.splitter
    parameters = {} if found is None else found.get_params(deep=False)
    inside = "pipeline" if isinstance(model.discoverer_, Pipeline) else "search over its settings"
    source = None
    if isinstance(found, CATEDiscoverer):
        source = "causal forest" if found.estimator is None else type(found.estimator).__name__
    return Growth(
        name=None if found is None else type(found).__name__,
        parameters={k: v for k, v in parameters.items() if v is None or isinstance(v, str | Real)},
        source=source,
        inside=None if found is model.discoverer_ else inside,
        n_candidates=len(given) if isinstance(given, list | tuple) else 1,
        splitter=None if isinstance(splitter, HonestSplit | None) else type(splitter).__name__,
    )


def code_of_test(settings: Settings, measure: Measure) -> str:
    """The test as code, with the measure that it chose spelled out."""
    given = asdict(settings)
    given |= {name: float(given[name]) for name in ("gamma", "alpha", "ci_alpha")}
    spelled = [(name, repr(value)) for name, value in given.items()]
    return as_code("SubmaxTest", dict([*spelled[:2], *measure.arguments.items(), *spelled[2:]]))


def code_of_discovery(name: str, fit: Any, test: str, **others: Any) -> str:
    """An estimator as code; `fit` is the SubgroupDiscovery that it is, or its first half."""
    discoverer = fit.discoverer_ if fit.discoverer is None else fit.discoverer
    spelled = {key: described(value) for key, value in others.items() if value is not None}
    spelled["adjust"] = described(fit.adjust)
    return as_code(name, {"discoverer": described(discoverer), "test": test, **spelled})


def as_code(name: str, arguments: dict[str, str]) -> str:
    lines = "".join(f"{key}={value},\n" for key, value in arguments.items())
    return f"{name}(\n{textwrap.indent(lines, '    ')})"
