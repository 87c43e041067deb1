"""A tree as plain data: its nodes, their rules, and where each row goes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from effmod.data._covariates import Covariate, Table, has_names, read_again
from effmod.data._errors import InputError, some
from effmod.data._honesty import record_output
from effmod.data._set_level import set_level_by_label
from effmod.data._types import Bools, Ints
from effmod.discovery._rules import Column, Region, Split, made_unique, rule_text
from effmod.discovery._tree_json import dump_tree

ROOT_NAME = "everyone"


class Tree(NamedTuple):
    #: The columns that are split on, by name.
    columns: tuple[Column, ...]
    #: In preorder, with None for a leaf.
    splits: tuple[Split | None, ...]
    #: Fingerprints of outcomes that cannot test this tree.
    grown_on: tuple[bytes, ...]

    @property
    def n_leaves(self) -> int:
        return (len(self.splits) + 1) // 2

    @property
    def features_used(self) -> list[str]:
        return list(dict.fromkeys(split.column for split in self.splits if split))

    def to_json(self) -> str:
        return dump_tree(self.columns, self.splits, self.parents())

    def parents(self) -> list[int]:
        parents, pending = [], [-1]
        for node, split in enumerate(self.splits):
            parents.append(pending.pop())
            pending += [node, node] if split else []
        return parents

    def regions(self) -> list[dict[str, Region]]:
        regions: list[dict[str, Region]] = [{}]
        for node, parent in enumerate(self.parents()[1:], start=1):
            split = self.splits[parent]
            assert split is not None
            region = regions[parent].get(split.column, Region()).cut(split, node == parent + 1)
            regions.append({**regions[parent], split.column: region})
        return regions

    def rules(self) -> list[str]:
        columns = {column.name: column for column in self.columns}
        return made_unique([ROOT_NAME, *(rule_text(r, columns) for r in self.regions()[1:])])

    def read(
        self, table: Table, names: Sequence[str], matched_set: Any = None
    ) -> tuple[dict[str, Covariate], Ints | None]:
        """The columns split on; with set labels, at set level and with each row's set."""
        used = [column.name for column in self.columns]
        if absent := [name for name in used if name not in names]:
            hint = "" if has_names(table) else " Pass a DataFrame with named columns."
            raise InputError(f"X lacks the column {some(absent)}, which the tree splits on.{hint}")
        positions, set_of_row = [names.index(name) for name in used], None
        if matched_set is not None:
            table, set_of_row = set_level_by_label(table.take(positions, axis=1), used, matched_set)
            positions = list(range(len(used)))
        values: dict[str, Covariate] = {}
        for position, column in zip(positions, self.columns, strict=True):
            levels = column.levels if column.kind == "factor" else None
            values[column.name] = read_again(table, position, column.name, levels)
        return values, set_of_row

    def route(self, table: Table, names: Sequence[str], matched_set: Any = None) -> Ints:
        values, set_of_row = self.read(table, names, matched_set)
        if set_of_row is None:
            return self.leaves(values, len(table))
        return self.leaves(values, int(set_of_row.max(initial=-1)) + 1)[set_of_row]

    def leaves(self, values: dict[str, Covariate], n_rows: int) -> Ints:
        leaves, pending = np.empty(n_rows, dtype=np.intp), [np.arange(n_rows)]
        for node, split in enumerate(self.splits):
            rows = pending.pop()
            if split is None:
                leaves[rows] = node
            else:
                left = split.goes_left(values[split.column], rows)
                pending += [rows.compress(~left), rows.compress(left)]
        return leaves

    def members(self, leaves: Ints) -> Bools:
        within = np.eye(len(self.splits), dtype=bool)
        for node, parent in enumerate(self.parents()[1:], start=1):
            within[node] |= within[parent]
        return within[:, 1:].take(leaves, axis=0)

    def output(self, leaves: Ints) -> Bools:
        """Node columns on their way to the user, noted for the honesty guard."""
        members = self.members(leaves)
        record_output(self.grown_on, members)
        return members

    def covering(self, values: dict[str, Covariate]) -> "Tree":
        """The same splits, worded so that the rules are exact for these values too."""
        columns = tuple(column.covering(values[column.name]) for column in self.columns)
        return self._replace(columns=columns)

    def renamed(self, names: dict[str, str]) -> "Tree":
        columns = [replace(column, name=names[column.name]) for column in self.columns]
        return self._replace(
            columns=tuple(sorted(columns, key=lambda column: column.name)),
            splits=tuple(s and replace(s, column=names[s.column]) for s in self.splits),
        )

    def nodes(self) -> pd.DataFrame:
        parents, depths, conditions = self.parents(), [0], [ROOT_NAME]
        columns, regions = {column.name: column for column in self.columns}, self.regions()
        for node, parent in enumerate(parents[1:], start=1):
            split = self.splits[parent]
            assert split is not None
            name = split.column
            alone = Region().cut(split, node == parent + 1)
            # Levels and missing values that an earlier split sent elsewhere would only mislead.
            region = replace(regions[node][name], low=alone.low, high=alone.high)
            conditions.append(rule_text({name: region}, columns))
            depths.append(depths[parent] + 1)
        table = {"parent": parents, "depth": depths, "is_leaf": [not s for s in self.splits]}
        frame = pd.DataFrame({**table, "condition": conditions, "rule": self.rules()})
        return frame.rename_axis("node")
