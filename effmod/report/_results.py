"""What a fitted estimator found, read once through its public interface."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from effmod.data._errors import InputError
from effmod.inference._reporting import as_fitted, details
from effmod.inference._settings import checked_gammas
from effmod.inference._verdict import MAX_GAMMA

# Closed testing takes a test per subgroup, or one per intersection where it must rescore.
MAX_CLOSED, MAX_CLOSED_RESCORED = 32, 8


class Part:
    """One family of subgroups and its test: a whole analysis, or a half of a cross-fit."""

    def __init__(self, model: Any, *, reject: bool, half: int | None = None) -> None:
        self.model, self.half = model, half
        self.test = getattr(model, "test_", model)
        self.tree = getattr(model, "tree_", None)
        #: Whether the overall test rejected; without that, no subgroup counts as confirmed.
        self.reject = bool(reject and self.test.reject_)
        self.constant_effect = self.test.null == "constant_effect"
        self.details = details(self.test)

    @cached_property
    def overall(self) -> pd.Series:
        return self.test.overall_effect()

    @cached_property
    def closed(self) -> pd.DataFrame | None:
        """The closed test, where it is valid and cheap."""
        test, psi = self.test, self.details.psi
        scale = None if psi is None or psi.is_mean else psi.scale
        limit = MAX_CLOSED_RESCORED if scale == "closed" else MAX_CLOSED
        if self.constant_effect or scale == "global" or not 0 < len(test.deviates_) <= limit:
            return None
        return test.closed_test()

    @cached_property
    def subgroups(self) -> pd.DataFrame:
        """The subgroup table, with the closed test, a status and a direction."""
        table = self.test.subgroup_table()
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
        cells = self.test.comparison_matrix_.to_numpy(float)
        sizes = cells.sum(axis=1)
        return (cells @ cells.T == sizes) & (sizes > 0) & (sizes < sizes[:, None])

    def _signs(self) -> np.ndarray:
        estimate = self.overall["estimate"]
        if not self.constant_effect or not np.isfinite(estimate):
            return np.sign(self.test.deviates_.to_numpy())
        # Claims are about the interval for τ, which the minimising τ may lie outside.
        return np.sign(self.test.profile([estimate]).to_numpy()[0])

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
            names = self.test.deviates_.index.tolist()
            root = "all the sets" if "everyone" in names else "everyone"
            return pd.DataFrame({"label": [root, *names], "depth": 0})
        nodes = self.tree.nodes.reset_index(drop=True).rename(columns={"condition": "label"})
        return nodes[["label", "depth", "parent", "is_leaf"]]


class Results:
    """The overall test and its parts. Each figure is computed when first asked for."""

    def __init__(self, model: Any, gammas: Any = None) -> None:
        if not all(hasattr(model, name) for name in ("fit", "scan", "sensitivity_value")):
            raise InputError(
                "Pass a fitted SubmaxTest, SubgroupDiscovery or CrossFitDiscovery (of a Pipeline, "
                f"its last step: pipeline[-1]); got a {type(model).__name__}."
            )
        check_is_fitted(model, "pvalue_")
        self._gammas = None if gammas is None else chosen_gammas(gammas)
        self.model = model = as_fitted(model)
        self.pvalue, self.reject = float(model.pvalue_), bool(model.reject_)
        self.n_sets, self.seed = int(model.n_sets_), getattr(model, "seed_", None)
        self.halves = list(getattr(model, "halves_", []))
        self.n_repeats = len(self.halves) // 2
        if self.halves:
            # The first split is shown whatever it found; showing the best would be a selection.
            self.parts = [Part(self.halves[i], reject=self.reject, half=i + 1) for i in (0, 1)]
            self.test = sorted(self.halves, key=lambda h: h.pvalue_)[self.n_repeats - 1].test_
        else:
            self.parts = [Part(model, reject=self.reject)]
            self.test = self.parts[0].test
        test, shares = self.test, 2 if self.halves else 1
        self.tests = [half.test_ for half in self.halves] or [test]
        self.alpha, self.ci_alpha = shares * float(test.alpha), shares * float(test.ci_alpha)
        self.gamma, self.alternative = float(test.gamma), test.alternative
        self.constant_effect = test.null == "constant_effect"
        self.scores, self.psi = test.scores_, details(test).psi
        self.all_pairs = all(details(one).all_pairs for one in self.tests)
        self.calibrations = {one.calibration_ for one in self.tests}
        #: Whether there was no subgroup to test.
        self.bare = not any(len(one.deviates_) for one in self.tests)
        #: The least p-value that the test can give.
        spends = self.constant_effect and test.calibration_ == "bound"
        self.floor = self.ci_alpha if spends else 0.0

    @property
    def analysis(self) -> str:
        if self.halves:
            return "cross_fit"
        return "submax" if self.parts[0].tree is None else "discovery"

    @property
    def kind(self) -> str:
        """The family of the scores: "wilcoxon", "binary", "mean" or "m"."""
        if self.psi is None:
            return self.scores
        return "mean" if self.psi.is_mean else "m"

    @property
    def settings(self) -> dict[str, Any]:
        return {
            "null": self.test.null,
            "alternative": self.alternative,
            "scores": self.scores,
            "gamma": self.gamma,
            "alpha": self.alpha,
            "ci_alpha": self.ci_alpha,
            "calibration": self.test.calibration_,
        }

    @cached_property
    def sensitivity_value(self) -> float:
        return float(self.model.sensitivity_value())

    @cached_property
    def scan(self) -> pd.DataFrame:
        return self.model.scan(self._gammas or bracket(self.sensitivity_value, [self.gamma]))

    @cached_property
    def features(self) -> pd.DataFrame | None:
        return self.model.feature_table() if self.halves else None

    def at_floor(self, pvalue: float) -> bool:
        return self.floor > 0 and self.floor <= pvalue < 1.05 * self.floor


def chosen_gammas(gammas: Any) -> list[float]:
    if not (values := sorted(set(checked_gammas(gammas)))):
        raise InputError("gammas is empty. Give at least one value of Γ, or leave it out.")
    return values


def bracket(value: float, also: Iterable[float] = (), steps: int = 5) -> list[float]:
    """Round values of Γ from 1 to just past a sensitivity value."""
    if not math.isfinite(value):
        return sorted(
            {*([1.0, 1.25, 1.5] if math.isnan(value) else [1.0, 2.0, 10.0, 100.0]), *also}
        )
    least = max((value - 1) / steps, 0.001)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(m * power for m in (1, 2, 5, 10) if m * power >= least)
    start = 1 if step <= 1 else 0
    grid = [round(start + i * step, 6) for i in range(1, steps + 4)]
    count = sum(gamma <= value for gamma in grid) + 1
    return sorted({1.0, *(min(gamma, MAX_GAMMA) for gamma in grid[:count]), *also})
