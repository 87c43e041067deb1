"""The result as JSON. Later releases may add keys to version 1, but never change or drop one."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from effmod.inference.claims._table import EFFECT_COLUMNS, RATE_COLUMNS
from effmod.report import _words as words
from effmod.report._cautions import cautions
from effmod.report._context import Context
from effmod.report._part import Part
from effmod.report._result import Result

FORMAT_VERSION = 1

_EFFECT = [*EFFECT_COLUMNS, *RATE_COLUMNS]
_CLAIMS = ["deviate", "reject", "reject_familywise", "reject_closed", "adjusted_pvalue"]
_CLAIMS += ["sensitivity_value", "status", "direction", "effect_sensitivity_value"]


def as_json(result: Result, context: Context) -> str:
    part, test = result.parts[0], result.test
    single, balance = not result.halves, context.balance
    data = {
        "format_version": FORMAT_VERSION,
        "analysis": result.analysis,
        "title": context.title,
        "outcome": context.outcome,
        "treatment": context.treatment,
        "n_sets": result.n_sets,
        "n_sets_tested": test.n_sets if single else result.n_sets,
        "statistic": test.verdict.statistic,
        "critical_value": test.verdict.critical_value,
        "pvalue": result.pvalue,
        "reject": result.reject,
        "tau": test.measure.reported(test.verdict.point.tau),
        "sensitivity_value": result.sensitivity_value,
        "overall": _overall(part) if single else None,
        "subgroups": [record for part in result.parts for record in _subgroups(part)],
        "scan": _records(result.scan),
        "tree": _tree(part) if single else None,
        "cross_fit": None if single else _cross_fit(result),
        "matching": context.matcher.settings if context.matcher else None,
        "balance": None if balance is None else _records(balance),
        "settings": {**words.listed(result), "discoverer": _discoverer(part)},
        "seed": result.seed,
        "notes": words.analysis_notes(result, context),
        "effect": test.measure.effect,
        "splits": [record for part in result.parts for record in _splits(part)],
        "adjustment": part.matches.adjustment,
        "overall_unadjusted": test.unadjusted if single else None,
        "warnings": [caution._asdict() for caution in cautions(result, context.balance)],
    }
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def _records(table: Any) -> list[dict[str, Any]]:
    return table.reset_index().to_dict("records")


def _overall(part: Part) -> dict[str, Any]:
    return {key: part.overall.get(key) for key in _EFFECT} | {"n_sets": part.test.n_sets}


def _subgroups(part: Part) -> list[dict[str, Any]]:
    table = part.outline.iloc[1:].reset_index(drop=True).join(part.subgroups.reset_index(drop=True))
    return [
        {
            "name": record["subgroup"],
            "half": part.half,
            "node": None if part.tree is None else node,
            **{key: record.get(key) for key in ("parent", "is_leaf", *_EFFECT, *_CLAIMS)},
            "n_sets": int(record["n_sets"]),
        }
        for node, record in enumerate(table.to_dict("records"), start=1)
    ]


def _splits(part: Part) -> list[dict[str, Any]]:
    return [{"half": part.half, **record} for record in part.splits.to_dict("records")]


def _tree(part: Part) -> Any:
    return None if part.tree is None else json.loads(part.tree.to_json())


def _cross_fit(result: Result) -> dict[str, Any]:
    return {
        "n_repeats": result.n_repeats,
        "pvalues": [half.test.verdict.pvalue for half in result.halves],
        "features": _records(result.features),
        "halves": [
            {
                "overall": _overall(part),
                "overall_unadjusted": part.test.unadjusted,
                "tree": _tree(part),
            }
            for part in result.parts
        ],
    }


def _discoverer(part: Part) -> dict[str, Any] | None:
    if part.growth is None or part.growth.name is None:
        return None
    return {"name": part.growth.name, "parameters": part.growth.parameters}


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
