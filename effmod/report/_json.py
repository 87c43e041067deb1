"""The result as JSON. Later releases may add keys to version 1, but never change or drop one."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from effmod.data._errors import Note
from effmod.inference._estimates import EFFECT_COLUMNS, RATE_COLUMNS
from effmod.report import _words as words
from effmod.report._format import Context
from effmod.result._fit import COUNT_COLUMNS, Fit
from effmod.result._result import Result

FORMAT_VERSION = 1

_EFFECT = [*EFFECT_COLUMNS, *RATE_COLUMNS]
_CLAIMS = ["deviate", "reject", "reject_familywise", "reject_closed", "adjusted_pvalue"]
_CLAIMS += ["sensitivity_value", "status", "direction", "effect_sensitivity_value"]


def as_json(
    result: Result,
    context: Context,
    own: dict[str, Any] | None = None,
    cautions: list[Note] | None = None,
) -> str:
    """`own` are further keys; `cautions` stand in for the usual ones."""
    fit, deciding = result.reported[0], result.deciding
    single, balance = not result.halves, context.balance
    data = {
        "format_version": FORMAT_VERSION,
        "analysis": result.method,
        "title": context.title,
        "outcome": context.outcome,
        "treatment": context.treatment,
        "n_sets": result.n_sets,
        "n_sets_tested": deciding.n_sets if single else result.n_sets,
        "design": fit.analysis.given.design,
        "n_clusters": deciding.analysis.given.n_clusters,
        "statistic": deciding.test.statistic,
        "critical_value": deciding.test.critical_value,
        "pvalue": result.pvalue,
        "reject": result.reject,
        "tau": deciding.measure.reported(deciding.test.tau),
        "sensitivity_value": result.sensitivity_value,
        "overall": _overall(fit) if single else None,
        "subgroups": [record for fit in result.reported for record in _subgroups(fit)],
        "scan": _records(result.scan),
        "tree": _tree(fit) if single else None,
        "cross_fit": None if single else _cross_fit(result),
        "matching": context.matcher.settings if context.matcher else None,
        "balance": None if balance is None else _records(balance),
        "settings": {**words.listed(result), "discoverer": _discoverer(fit)},
        "seed": result.seed,
        "notes": words.analysis_notes(result, context),
        "effect": deciding.measure.effect,
        "splits": [record for fit in result.reported for record in _splits(fit)],
        "passed": list(fit.passed) if fit.root else None,
        "modifiers": fit.modifiers.drop(columns="reach") if fit.root else None,
        "adjustment": fit.adjustment,
        "overall_unadjusted": deciding.unadjusted if single else None,
        "warnings": [
            {"kind": note.kind, "message": note.text}
            for note in cautions or context.cautions(result)
        ],
    }
    return json.dumps(_plain(data | (own or {})), indent=2, allow_nan=False)


def _records(table: Any) -> list[dict[str, Any]]:
    return table.reset_index().to_dict("records")


def _overall(fit: Fit) -> dict[str, Any]:
    return {key: fit.overall.get(key) for key in _EFFECT} | {"n_sets": fit.n_sets} | _counts(fit, 0)


def _counts(fit: Fit, node: int) -> dict[str, int | None]:
    return dict.fromkeys(COUNT_COLUMNS) | {key: int(n) for key, n in fit.counts(node).items()}


def _subgroups(fit: Fit) -> list[dict[str, Any]]:
    table = fit.outline.iloc[1:].reset_index(drop=True).join(fit.subgroups.reset_index(drop=True))
    return [
        {
            "name": record["subgroup"],
            "half": fit.half,
            "node": None if fit.tree is None else node,
            **{key: record.get(key) for key in ("parent", "is_leaf", *_EFFECT, *_CLAIMS)},
            "n_sets": int(record["n_sets"]),
            **_counts(fit, node),
        }
        for node, record in enumerate(table.to_dict("records"), start=1)
    ]


def _splits(fit: Fit) -> list[dict[str, Any]]:
    return [{"half": fit.half, **record} for record in fit.split_table.to_dict("records")]


def _tree(fit: Fit) -> Any:
    return None if fit.tree is None else json.loads(fit.tree.to_json())


def _cross_fit(result: Result) -> dict[str, Any]:
    return {
        "n_repeats": result.n_repeats,
        "pvalues": [half.test.pvalue for half in result.halves],
        "features": _records(result.features),
        "halves": [
            {
                "overall": _overall(fit),
                "overall_unadjusted": fit.unadjusted,
                "tree": _tree(fit),
            }
            for fit in result.reported
        ],
    }


def _discoverer(fit: Fit) -> dict[str, Any] | None:
    if fit.origin is None or fit.origin.name is None:
        return None
    return {"name": fit.origin.name, "parameters": fit.origin.parameters}


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null, and the strings "inf" and "-inf"."""
    if isinstance(value, pd.DataFrame):
        value = _records(value)
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None if math.isnan(value) else str(value)
    return None if value is pd.NA else value
