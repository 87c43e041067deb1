"""The result as JSON. Later releases may add keys to version 1, but never change or drop one."""

import json
import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from effmod.report import _words as words
from effmod.report._context import Context, grower, matching_settings
from effmod.report._results import Part, Results

FORMAT_VERSION = 1

_EFFECT = [
    "n_sets",
    "estimate",
    "estimate_low",
    "estimate_high",
    "ci_low",
    "ci_high",
    "treated_rate",
    "control_rate",
    "odds_ratio",
]
_CLAIMS = [
    "deviate",
    "reject",
    "reject_familywise",
    "reject_closed",
    "adjusted_pvalue",
    "sensitivity_value",
    "status",
    "direction",
]


def as_json(results: Results, context: Context) -> str:
    part, test = results.parts[0], results.test
    single, balance = not results.halves, context.balance
    data = {
        "format_version": FORMAT_VERSION,
        "analysis": results.analysis,
        "title": context.title,
        "outcome": context.outcome,
        "treatment": context.treatment,
        "n_sets": results.n_sets,
        "n_sets_tested": test.n_sets_ if single else results.n_sets,
        "statistic": test.statistic_,
        "critical_value": test.critical_value_,
        "pvalue": results.pvalue,
        "reject": results.reject,
        "tau": test.tau_,
        "sensitivity_value": results.sensitivity_value,
        "overall": _overall(part) if single else None,
        "subgroups": [record for part in results.parts for record in _subgroups(part)],
        "scan": _records(results.scan),
        "tree": _tree(part) if single else None,
        "cross_fit": None if single else _cross_fit(results),
        "matching": matching_settings(context.matcher) if context.matcher else None,
        "balance": None if balance is None else _records(balance),
        "settings": {**results.settings, "discoverer": _discoverer(part)},
        "seed": results.seed,
        "notes": words.analysis_notes(results, context),
    }
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def _records(table: Any) -> list[dict[str, Any]]:
    return table.reset_index().to_dict("records")


def _overall(part: Part) -> dict[str, Any]:
    return {key: part.overall.get(key) for key in _EFFECT} | {"n_sets": part.test.n_sets_}


def _subgroups(part: Part) -> list[dict[str, Any]]:
    return [
        {
            "name": record["subgroup"],
            "half": part.half,
            "node": None if part.tree is None else node,
            **{key: record.get(key) for key in ("parent", "is_leaf", *_EFFECT, *_CLAIMS)},
            "n_sets": int(record["n_sets"]),
        }
        for node, record in enumerate(part.rows.to_dict("records"))
        if node
    ]


def _tree(part: Part) -> Any:
    return None if part.tree is None else json.loads(part.tree.to_json())


def _cross_fit(results: Results) -> dict[str, Any]:
    return {
        "n_repeats": results.n_repeats,
        "pvalues": [half.pvalue_ for half in results.halves],
        "features": _records(results.features),
        "halves": [{"overall": _overall(part), "tree": _tree(part)} for part in results.parts],
    }


def _discoverer(part: Part) -> dict[str, Any] | None:
    if part.tree is None or (estimator := grower(part.model.discoverer_)) is None:
        return None
    given = estimator.get_params(deep=False)
    simple = {k: v for k, v in given.items() if v is None or isinstance(v, str | Real)}
    return {"name": type(estimator).__name__, "parameters": simple}


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null, and the strings "inf" and "-inf"."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None if math.isnan(value) else str(value)
    return None if value is pd.NA else value
