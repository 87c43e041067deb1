"""One family of subgroups and its test: a whole analysis, or a half of a cross-fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from effmod.data._types import Bools
from effmod.discovery._nodes import Tree
from effmod.inference.claims._presence import MAX_STEPPED
from effmod.inference.claims._table import shows_rates
from effmod.inference.claims._tested import Lazy, Tested
from effmod.inference.effects._difference import Difference
from effmod.inference.effects._measure import Measure
from effmod.inference.effects._ratio import Ratio
from effmod.matching.baseline._quality import Imbalance

# Closed testing that must rescore takes a test per intersection.
_MAX_RESCORED = 8
_MOST_PLANNED = 12


class Growth(NamedTuple):
    """How a tree came about."""

    #: The class that grew it, and its plain parameters; None for a tree fixed beforehand.
    name: str | None
    parameters: dict[str, Any]
    #: The EconML estimator that it was distilled from, and the pipeline or search around it.
    source: str | None
    inside: str | None
    n_candidates: int
    #: The splitter's class, unless the split was at random.
    splitter: str | None


class Matches(NamedTuple):
    """How good the matches are, and what was done about it."""

    #: What gave the baseline: "auto", "given", or a regressor as code. None if nothing did.
    adjustment: str | None
    #: Whether members of a set are known to differ on a covariate.
    inexact: bool
    #: How far apart matching left the arms; 0 if no further than chance would.
    gap: float
    #: The worst imbalance in all the sets and in each subgroup; empty if covariates were not seen.
    imbalances: tuple[Imbalance | None, ...]


@dataclass(frozen=True, eq=False)
class Part(Lazy):
    """Nodes are numbered as in the tree: 0 is all the sets, and subgroup k is node k + 1."""

    test: Tested
    matches: Matches
    tree: Tree | None = None
    growth: Growth | None = None
    notes: tuple[str, ...] = ()
    half: int | None = None
    #: False for a half of a cross-fit whose merged test does not reject.
    supported: bool = True
    #: Whether to show what is not confirmed, too.
    full: bool = False

    @property
    def reject(self) -> bool:
        """Whether the overall test rejected; without that, no split counts as confirmed."""
        return self.supported and self.test.verdict.reject

    @property
    def constant_effect(self) -> bool:
        return self.test.settings.constant_effect

    @cached_property
    def overall(self) -> dict[str, float]:
        return self.test.effect(None, self.test.gamma)

    @cached_property
    def splits(self) -> pd.DataFrame:
        return self.test.splits.table(self.test.gamma, self.reject)

    @cached_property
    def confirmed(self) -> pd.DataFrame:
        """The confirmed splits: those of the most sets first, and then the clearest."""
        splits = self.test.splits
        table = splits.table(
            self.test.gamma, self.reject, splits.passing(self.test.gamma) if self.reject else []
        )
        return table.iloc[np.lexsort([table["pvalue"], -splits.sizes[table.index]])]

    @cached_property
    def confirmed_features(self) -> set[str | None]:
        passed = self.test.splits.passing(self.test.gamma) if self.reject else []
        return {self.test.comparisons[k].covariate for k in passed}

    def has_effect(self, node: int) -> bool:
        """Whether an effect is confirmed. Where that is the test's question, it must reject."""
        test = self.test
        allowed = self.constant_effect or self.reject
        return allowed and test.presence.margin(self._row(node), test.gamma) >= 0

    def is_tested(self, node: int) -> bool:
        return self.constant_effect or self._row(node) is not None

    def _row(self, node: int) -> int | None:
        """All the sets may be among the planned subgroups, and then share in their claims."""
        whole = np.flatnonzero(self.test.analysis.sizes == self.test.n_sets).tolist()
        return node - 1 if node else whole[0] if whole else None

    @cached_property
    def departing(self) -> list[int]:
        """With no split to point to, the widest subgroups that differ from the overall effect."""
        test = self.test
        if not (self.reject and self.constant_effect and test.departures.possible) or len(
            self.confirmed
        ):
            return []
        rows = [
            row for row in test.groups.family.tolist() if test.departures.flags(row, test.gamma)[1]
        ]
        return [row + 1 for row in rows if not self._holds[rows, row].any()]

    @cached_property
    def _holds(self) -> Bools:
        """Whether each subgroup (row) has each other one (column) strictly inside it."""
        cells = self.test.analysis.subgroups.comparisons
        sizes = cells.sum(axis=1)
        return (cells @ cells.T == sizes) & (sizes > 0) & (sizes < sizes[:, None])

    @cached_property
    def outline(self) -> pd.DataFrame:
        """Every node's name, short `label` and place, which cost no tests."""
        if self.tree is None:
            names = self.test.names.tolist()
            labels = ["all the sets" if "everyone" in names else "everyone", *names]
            return pd.DataFrame({"subgroup": labels, "label": labels, "depth": 0})
        nodes = self.tree.nodes().rename(columns={"condition": "label", "rule": "subgroup"})
        return nodes.reset_index(drop=True)

    @cached_property
    def shown(self) -> list[int]:
        """The nodes that the finding speaks of, with those above and beside them."""
        test, nodes = self.test, self.outline.index.tolist()
        if self.tree is None:
            # A planned subgroup that holds every set would repeat the first row.
            return [
                node for node in nodes if not node or test.analysis.sizes[node - 1] < test.n_sets
            ]
        if self.full:
            return nodes
        named = [test.comparisons[k].first + 1 for k in self.confirmed.index] + self.departing
        if not self.constant_effect and self.reject:
            values = np.nan_to_num(
                [test.presence.sensitivity_value(row) for row in range(len(nodes) - 1)]
            )
            named += [int(values.argmax()) + 1] if values.max() >= test.gamma else []
        parents, opened = self.outline["parent"].tolist(), {-1}
        for node in named:
            while (node := parents[node]) not in opened:
                opened.add(node)
        return [node for node in nodes if parents[node] in opened]

    @cached_property
    def shown_splits(self) -> pd.DataFrame:
        """The splits between nodes that are shown. Of many planned ones, the confirmed."""
        test = self.test
        chosen = [k for k, split in enumerate(test.comparisons) if split.first + 1 in self.shown]
        if self.tree is None and not self.full and len(chosen) > _MOST_PLANNED:
            chosen = self.confirmed.index.tolist()
        return test.splits.table(test.gamma, self.reject, sorted(chosen))

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The nodes that are shown, with their effects and the Γ up to which each has one."""
        test, records = self.test, []
        for node in self.shown:
            value = np.nan
            if self.has_effect(node):
                value = np.fmax(test.presence.sensitivity_value(self._row(node)), test.gamma)
            records.append(test.effect(node - 1 if node else None, test.gamma) | {"up_to": value})
        rows = self.outline.loc[self.shown].join(pd.DataFrame(records, self.shown))
        if self.tree is None and (whole := self._row(0)) is not None:
            rows.loc[0, ["subgroup", "label"]] = test.names[whole]
        split = {side + 1 for k in self.confirmed.index for side in test.comparisons[k][1:]}
        return rows.assign(apart=rows.index.isin(split))

    @cached_property
    def closed(self) -> pd.DataFrame | None:
        """The closed test, where it is valid and cheap."""
        test, scale = self.test, self.test.measure.shared_scale
        limit = _MAX_RESCORED if scale == "closed" else MAX_STEPPED
        if self.constant_effect or scale == "global" or not 0 < len(test.names) <= limit:
            return None
        return test.closed(test.gamma)

    @cached_property
    def subgroups(self) -> pd.DataFrame:
        """The whole subgroup table, with the closed test, a status and a direction."""
        test, table = self.test, self.test.table.copy()
        alone = table["reject"].fillna(False).to_numpy(bool)
        jointly = table["reject_familywise"].fillna(False).to_numpy(bool)
        if not self.constant_effect:
            jointly = np.array(
                [test.presence.margin(row, test.gamma) >= 0 for row in range(len(table))], bool
            )
        if self.closed is not None:
            table["reject_closed"] = self.closed["reject"].to_numpy()
            table["adjusted_pvalue"] = self.closed["adjusted_pvalue"].to_numpy()
        untested = table["reject"].isna().to_numpy() | (table["n_sets"].to_numpy() == 0)
        table["status"] = np.select(
            [untested, ~(alone | jointly), np.full(len(table), not self.reject), jointly],
            ["not_tested", "no_evidence", "unconfirmed", "confirmed"],
            "unadjusted",
        )
        directions = [
            ("larger", "smaller")[test.departures.evidence(row, test.gamma)[1]] if departs else None
            for row, departs in enumerate(~untested & (alone | jointly))
        ]
        return table.assign(direction=pd.Series(directions, index=table.index, dtype=object))

    @cached_property
    def other_scale(self) -> "Part | None":
        """The same test of averages beside a shift; for 0/1 outcomes, on the other scale."""
        measure, sets = self.test.measure, self.test.given
        other: Measure
        if shows_rates(self.test.analysis):
            sets = self.test.analysis.sets
            other = Difference.of(sets) if measure.is_ratio else Ratio.of(sets)
        elif measure.effect == "shift" and not measure.additive:
            other = Difference.of(sets)
        else:
            return None
        return replace(self, test=self.test.on_scale(other, sets))
