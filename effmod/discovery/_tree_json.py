"""The saved form of a tree. Every later release must go on reading both versions.

Version 1 is a tree of sets. Version 2 adds `subgroups_of`, and only a tree of people needs it.
"""

import json
import math
from collections.abc import Sequence
from typing import Any

from effmod.data._errors import InputError, some
from effmod.discovery._rules import Column, Region, Split

FORMAT_VERSION = 2
# A tree then has at most 512 subgroups, and a depth of at most 256.
MAX_LEAVES = 257
MAX_JSON_LENGTH = 50_000_000


def dump_tree(
    columns: Sequence[Column],
    splits: Sequence[Split | None],
    parents: Sequence[int],
    of_people: bool,
) -> str:
    """Write the columns by name and the nodes in preorder."""
    right = {parent: node for node, parent in enumerate(parents)}
    nodes: list[dict[str, Any]] = []
    for node, split in enumerate(splits):
        if split is None:
            nodes.append({"leaf": True})
            continue
        test: dict[str, Any] = {"threshold": split.threshold}
        if split.levels is not None:
            test = {"levels": sorted(split.levels)}
        elif split.threshold == math.inf:
            test = {"threshold": None}
        sides = {"missing": "left" if split.missing_left else "right", "left": node + 1}
        nodes.append({"column": split.column, **test, **sides, "right": right[node]})
    described = []
    for column in columns:
        entry = {"name": column.name, "type": column.kind, "has_missing": column.has_missing}
        if column.kind == "factor":
            entry |= {"levels": list(column.levels), "has_other_levels": column.has_other_levels}
        described.append(entry)
    head = {"format_version": 2, "subgroups_of": "people"} if of_people else {"format_version": 1}
    data = {**head, "columns": described, "nodes": nodes}
    return json.dumps(data, indent=1, allow_nan=False)


def load_tree(text: Any) -> tuple[tuple[Column, ...], tuple[Split | None, ...], bool]:
    """Read a saved tree, refusing anything but a whole and consistent one."""
    _need(isinstance(text, str | bytes), "pass the JSON text, as in path.read_text()")
    _need(len(text) <= MAX_JSON_LENGTH, f"it is longer than {MAX_JSON_LENGTH:,} characters")
    try:
        text = text.removeprefix("\ufeff") if isinstance(text, str) else text
        data = json.loads(text, object_pairs_hook=_object)
    except RecursionError:
        raise _invalid("it is nested too deeply") from None
    except InputError:
        raise
    except ValueError as error:
        raise _invalid(f"it is not JSON ({error})") from None
    _need(isinstance(data, dict) and "format_version" in data, "it has no format_version")
    version = data["format_version"]
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"The tree has format_version {version!r}, and this release of effmod reads "
            f"versions 1 to {FORMAT_VERSION}. Upgrade effmod to read a later one."
        )
    added: dict[str, list[type]] = {"subgroups_of": [str]} if version == 2 else {}
    _check_fields(data, "the tree", format_version=[int], **added, columns=[list], nodes=[list])
    subgroups_of = data.get("subgroups_of", "sets")
    _need(subgroups_of in ("people", "sets"), "subgroups_of is people or sets")
    _need(
        len(data["nodes"]) < 2 * MAX_LEAVES,
        f"it is over the limit of {MAX_LEAVES} leaves, and so a depth of {MAX_LEAVES - 1}",
    )
    columns = {column.name: column for column in map(_column, data["columns"])}
    _need(len(columns) == len(data["columns"]), "a column is described twice")
    splits = tuple(_split(entry, f"node {i}", columns) for i, entry in enumerate(data["nodes"]))
    unused = set(columns) - {split.column for split in splits if split}
    _need(not unused, f"no node uses the column {some(sorted(unused))}")
    _check_shape(data["nodes"], splits)
    return tuple(columns[name] for name in sorted(columns)), splits, subgroups_of == "people"


def _invalid(problem: str) -> InputError:
    return InputError(f"This is not a valid saved SubgroupTree: {problem}.")


def _need(holds: bool, problem: str) -> None:
    if not holds:
        raise _invalid(problem)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    _need(len(dict(pairs)) == len(pairs), "an object repeats a field")
    return dict(pairs)


def _check_fields(entry: Any, where: str, **types: list[type]) -> None:
    _need(
        isinstance(entry, dict) and entry.keys() == types.keys(),
        f"{where} must have exactly the fields {', '.join(types)}",
    )
    for field, allowed in types.items():
        _need(type(entry[field]) in allowed, f"the field {field!r} of {where} has the wrong type")


def _levels(values: list[Any], where: str) -> tuple[str, ...]:
    _need(
        all(isinstance(value, str) for value in values) and len(set(values)) == len(values),
        f"the levels of {where} must be distinct strings",
    )
    return tuple(values)


def _column(entry: Any) -> Column:
    fields: dict[str, list[type]] = {"name": [str], "type": [str], "has_missing": [bool]}
    if isinstance(entry, dict) and entry.get("type") == "factor":
        _check_fields(entry, "a factor", **fields, levels=[list], has_other_levels=[bool])
        levels = _levels(entry["levels"], repr(entry["name"]))
        others = entry["has_other_levels"]
        return Column(entry["name"], "factor", entry["has_missing"], levels, others)
    _check_fields(entry, "a column", **fields)
    _need(entry["type"] in ("numeric", "binary"), "a column's type is numeric, binary or factor")
    return Column(entry["name"], entry["type"], entry["has_missing"])


def _split(entry: Any, where: str, columns: dict[str, Column]) -> Split | None:
    _need(isinstance(entry, dict), f"{where} must be an object")
    if entry.keys() == {"leaf"} and entry["leaf"] is True:
        return None
    name = entry.get("column")
    _need(isinstance(name, str) and name in columns, f"{where} names none of the columns")
    fields: dict[str, list[type]] = {"column": [str], "missing": [str]}
    is_factor = columns[name].kind == "factor"
    fields |= {"levels": [list]} if is_factor else {"threshold": [int, float, type(None)]}
    _check_fields(entry, where, **fields, left=[int], right=[int])
    _need(entry["missing"] in ("left", "right"), f"missing values at {where} go left or right")
    missing_left = entry["missing"] == "left"
    if is_factor:
        levels = frozenset(_levels(entry["levels"], where))
        _need(levels <= set(columns[name].levels), f"{where} has a level that its column lacks")
        return Split(name, missing_left, levels=levels)
    if entry["threshold"] is None:
        return Split(name, missing_left)
    _need(abs(entry["threshold"]) < 1e308, f"the threshold of {where} is not finite")
    return Split(name, missing_left, float(entry["threshold"]))


def _check_shape(nodes: list[Any], splits: Sequence[Split | None]) -> None:
    in_order = "the nodes must form one tree, listed in preorder"
    pending: list[tuple[int, dict[str, Region]]] = [(0, {})]
    for node, (entry, split) in enumerate(zip(nodes, splits, strict=True)):
        _need(bool(pending) and pending[-1][0] == node, in_order)
        regions = pending.pop()[1]
        if split is None:
            continue
        for side in ("right", "left"):
            region = regions.get(split.column, Region()).cut(split, side == "left")
            _need(region.has_values or region.missing, f"nothing can go {side} at node {node}")
            pending.append((entry[side], {**regions, split.column: region}))
    _need(not pending, in_order)
