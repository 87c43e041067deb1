"""One family of subgroups and its test: a whole analysis, or a half of a cross-fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from effmod.discovery._nodes import Tree
from effmod.inference.claims._tested import Lazy, Tested

# Closed testing takes a test per subgroup, or one per intersection where it must rescore.
MAX_CLOSED, MAX_CLOSED_RESCORED = 32, 8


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


@dataclass(frozen=True, eq=False)
class Part(Lazy):
    test: Tested
    tree: Tree | None = None
    growth: Growth | None = None
    notes: tuple[str, ...] = ()
    half: int | None = None
    #: False for a half of a cross-fit whose merged test does not reject.
    supported: bool = True

    @property
    def reject(self) -> bool:
        """Whether the overall test rejected; without that, no subgroup counts as confirmed."""
        return self.supported and self.test.verdict.reject

    @property
    def constant_effect(self) -> bool:
        return self.test.settings.constant_effect

    @cached_property
    def overall(self) -> pd.Series:
        return self.test.overall(self.test.settings.gamma)

    @cached_property
    def closed(self) -> pd.DataFrame | None:
        """The closed test, where it is valid and cheap."""
        test, scale = self.test, self.test.scoring.shared_scale
        limit = MAX_CLOSED_RESCORED if scale == "closed" else MAX_CLOSED
        if self.constant_effect or scale == "global" or not 0 < len(test.names) <= limit:
            return None
        return test.closed(test.settings.gamma)

    @cached_property
    def confirmed_features(self) -> set[str]:
        """The covariates of the splits whose two sides differ on the holdout."""
        if self.tree is None or not self.reject:
            return set()
        parents = np.array(self.tree.parents())
        return {
            split.column
            for node, split in enumerate(self.tree.splits)
            if split and self.test.differ(np.flatnonzero(parents[1:] == node))
        }

    @cached_property
    def subgroups(self) -> pd.DataFrame:
        """The subgroup table, with the closed test, a status and a direction."""
        table = self.test.table.copy()
        alone = table["reject"].fillna(False).to_numpy(bool)
        jointly = table["reject_familywise"].fillna(False).to_numpy(bool)
        if self.closed is not None:
            jointly = self.closed["reject"].to_numpy(bool)
            table = table.assign(
                reject_closed=jointly, adjusted_pvalue=self.closed["adjusted_pvalue"].to_numpy()
            )
        untested = table["reject"].isna().to_numpy() | (table["n_sets"].to_numpy() == 0)
        table["status"] = np.select(
            [untested, ~(alone | jointly), np.full(len(table), not self.reject), jointly],
            ["not_tested", "no_evidence", "unconfirmed", "confirmed"],
            "unadjusted",
        )
        # `reject` may be owed to a subgroup inside, which says nothing of this one's direction.
        own = ~untested & (jointly | (alone & ~self.holds.any(axis=1)))
        signs = np.where(own, self._signs(), 0)
        directions = [{1: "larger", -1: "smaller"}.get(int(sign)) for sign in signs]
        return table.assign(direction=pd.Series(directions, index=table.index, dtype=object))

    @cached_property
    def holds(self) -> np.ndarray:
        """Whether each subgroup (row) has each other one (column) strictly inside it."""
        cells = self.test.analysis.subgroups.comparisons
        sizes = cells.sum(axis=1)
        return (cells @ cells.T == sizes) & (sizes > 0) & (sizes < sizes[:, None])

    def _signs(self) -> np.ndarray:
        estimate = self.overall["estimate"]
        if not self.constant_effect or not np.isfinite(estimate):
            return np.sign(self.test.table["deviate"].to_numpy())
        # Claims are about the interval for τ, which the minimising τ may lie outside.
        return np.sign(
            self.test.analysis.profile(np.array([estimate]), self.test.settings.gamma)[0]
        )

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Everyone and then each subgroup, with a `label` and its place in the tree."""
        root = self.outline["label"].iloc[0]
        everyone = {**self.overall, "subgroup": root, "status": "overall", "direction": None}
        records = [everyone, *self.subgroups.reset_index().to_dict("records")]
        rows = pd.DataFrame(records, columns=["subgroup", *self.subgroups.columns])
        return rows.join(self.outline)

    @cached_property
    def outline(self) -> pd.DataFrame:
        """Just the labels and places of `rows`, which cost no tests."""
        if self.tree is None:
            names = self.test.names.tolist()
            root = "all the sets" if "everyone" in names else "everyone"
            return pd.DataFrame({"label": [root, *names], "depth": 0})
        nodes = self.tree.nodes().reset_index(drop=True).rename(columns={"condition": "label"})
        return nodes[["label", "depth", "parent", "is_leaf"]]
