"""One family of subgroups, tested: a whole analysis, or a half of a cross-fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from effmod._progress import progress
from effmod._threads import in_threads
from effmod.baseline._balance import Imbalance
from effmod.data._errors import InputError
from effmod.data._risk_sets import kaplan_meier
from effmod.data._sets import MatchedSets
from effmod.data._types import Floats, Ints
from effmod.discovery._modifiers import (
    covariate_contrasts,
    covariate_pvalues,
    ends_of,
    share_set_aside,
)
from effmod.discovery._search import Candidate, Candidates, Kind, SearchedSplitTest
from effmod.discovery._tree import SubgroupTree
from effmod.inference._analysis import Analysis, cached_method, fields_only
from effmod.inference._claims import MAX_STEPPED, SplitTest, SubgroupEffectTest
from effmod.inference._curve import effect_curve
from effmod.inference._decision import CriticalTest, Settings
from effmod.inference._estimates import EFFECT_COLUMNS, RATE_COLUMNS, SubgroupEstimate, two_sided
from effmod.inference.measures._choice import other_scales
from effmod.inference.measures._measure import Measure
from effmod.matching._matcher import MatchRecord

COUNT_COLUMNS = ["n_treated", "n_control", "events_treated", "events_control"]
CLAIM_COLUMNS = ["deviate", "reject", "reject_familywise", "sensitivity_value"]
# Closed testing that must rescore takes a test per intersection: 255 for these.
_MAX_RESCORED = 8
# More contrasts than this fill a screen, so only the confirmed ones are shown.
_MOST_PLANNED = 12


Disagreement: TypeAlias = Literal["not shown", "reversed", "only there"]


class TreeOrigin(NamedTuple):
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
class Fit:
    """The overall test, and what may be claimed after it. Costly figures are computed once.

    Nodes are numbered as in the tree: 0 is all the sets, and the subgroup in row k is node k + 1.
    """

    analysis: Analysis
    splits: SplitTest
    claims: SubgroupEffectTest
    notes: tuple[str, ...] = ()
    tree: SubgroupTree | None = None
    origin: TreeOrigin | None = None
    #: For a `SubmaxTree`, the root's candidates, whose test is the overall one; and where that
    #: made no split, the fit of its best cut.
    root: Candidates | None = None
    candidate: "Fit | None" = None
    #: The names of all the covariates that were searched, constant ones included.
    covariates: tuple[str, ...] = ()
    #: The overall test's p-value after a new match within its subgroups; 0 if it needed none.
    recheck: float = 0.0

    #: What gave the baseline: "auto", "given", or a regressor as code. None if nothing did.
    adjustment: str | None = None
    #: Whether members of a set are known to differ on a covariate.
    inexact: bool = False
    #: How far apart matching left the arms; 0 if no further than chance would.
    gap: float = 0.0
    #: The worst imbalance in each node; empty if the covariates were not seen.
    imbalances: tuple[Imbalance | None, ...] = ()

    #: Where effmod made the sets, how; and if it did so again within the subgroups, the old ones.
    matcher: MatchRecord | None = None
    initial: MatchedSets | None = None

    half: int | None = None
    #: False for a half of a cross-fit whose merged test does not reject.
    supported: bool = True
    #: Whether to show what is not confirmed, too.
    full: bool = False

    __getstate__ = fields_only

    @property
    def settings(self) -> Settings:
        return self.analysis.settings

    @property
    def measure(self) -> Measure:
        return self.analysis.measure

    @property
    def gamma(self) -> float:
        return float(self.settings.gamma)

    @property
    def n_sets(self) -> int:
        return self.analysis.given.n_sets

    @property
    def names(self) -> pd.Index:
        return pd.Index(self.analysis.subgroups.names, name="subgroup")

    @cached_method(32)
    def test_at(self, gamma: float) -> CriticalTest:
        if gamma > 1 and self.analysis.given.randomized:
            raise InputError("A randomised trial has no hidden bias, and so no Γ.")
        test = (
            self.root.test(gamma, self.settings.alpha) if self.root else self.analysis.test(gamma)
        )
        return replace(test, recheck=self.recheck) if self.recheck else test

    @cached_property
    def test(self) -> CriticalTest:
        """The overall test, at the fit's own Γ."""
        return self.test_at(self.gamma)

    @property
    def reject(self) -> bool:
        """Whether the overall test rejected; without that, no split counts as confirmed."""
        return self.supported and self.test.reject

    @cached_property
    def sensitivity_value(self) -> float:
        return self.analysis.sensitivity_value(lambda gamma: self.test_at(gamma).margin)

    def scan(self, gammas: list[float]) -> pd.DataFrame:
        # Only the statistics of people keep no state from one τ to the next.
        if self.root and self.measure.scores_people:
            tests = in_threads(self.test_at, gammas, len(self.root.rows), "Scanning Γ")
        else:
            tests = [self.test_at(gamma) for gamma in progress(gammas, "Scanning Γ")]
        reported = self.measure.reported
        return pd.DataFrame(
            [(t.statistic, t.critical_value, t.pvalue, t.reject, reported(t.tau)) for t in tests],
            index=pd.Index(gammas, name="gamma", dtype=float),
            columns=["statistic", "critical_value", "pvalue", "reject", "tau"],
        )

    def effect(self, node: int, gamma: float | None = None) -> dict[str, float]:
        """A node's estimates and interval."""
        estimate = self.claims.estimate(node - 1 if node else None)
        deviates = self.splits.limit_deviates(node - 1) if node else self._plain_deviates
        return estimate.summary(gamma or self.gamma, deviates) | self.counts(node)

    @property
    def _plain_deviates(self) -> tuple[float, float]:
        return two_sided(self.settings.alpha), two_sided(self.settings.alpha)

    def counts(self, node: int) -> dict[str, float]:
        """A node's people in each arm, and their events if the outcome is one."""
        by_cell = self._counts_by_cell
        counts = (
            by_cell @ self.analysis.subgroups.comparisons[node - 1] if node else by_cell.sum(axis=1)
        )
        return dict(zip(COUNT_COLUMNS, counts.tolist(), strict=False))

    @cached_property
    def _counts_by_cell(self) -> Floats:
        sets, subgroups = self.analysis.given, self.analysis.subgroups
        events = self.analysis.sets.values if self.measure.rate_weights else sets.events
        places = 2 * subgroups.member_cells(sets).astype(np.intp) + ~sets.treated
        terms = [None] if events is None else [None, events]
        counts = [
            np.bincount(places, term, 2 * subgroups.n_cells).reshape(-1, 2).T for term in terms
        ]
        return np.vstack(counts).astype(float)

    @cached_property
    def overall(self) -> dict[str, float]:
        return self.effect(0)

    @cached_property
    def unadjusted(self) -> dict[str, float] | None:
        """The overall effect without the baseline, if there is one."""
        given = self.analysis.given
        if given.baseline is None and given.expected is None:
            return None
        sets = self.measure.prepare(
            replace(given, baseline=None, expected=None, pseudo_values=None)
        )
        figures = SubgroupEstimate(self.measure, sets).summary(self.gamma, self._plain_deviates)
        return {name: figures[name] for name in EFFECT_COLUMNS}

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.table_at(self.gamma)

    def table_at(self, gamma: float) -> pd.DataFrame:
        """Each subgroup's effect, and the claims about it."""
        claims, deviates = self.claims, self.analysis.deviates(gamma)

        def describe(row: int) -> dict[str, Any]:
            result: dict[str, Any] = self.effect(row + 1, gamma) | {"deviate": deviates[row]}
            if claims.can_depart:
                result["reject"], result["reject_familywise"] = claims.departs(row, gamma)
                result["sensitivity_value"] = claims.departure_sensitivity_value(row)
            return result | {"effect_sensitivity_value": claims.effect_sensitivity_value(row)}

        rows = progress(range(len(deviates)), "Estimating", unit="subgroup")
        rates = RATE_COLUMNS if self.measure.rate_weights else []
        columns = [*EFFECT_COLUMNS, *CLAIM_COLUMNS, *rates, "effect_sensitivity_value"]
        columns += (counts := list(self.counts(0)))
        table = pd.DataFrame(list(map(describe, rows)), self.names, columns)
        flags = dict.fromkeys(
            ["reject", "reject_familywise"], bool if claims.can_depart else "boolean"
        )
        return table.astype(
            dict.fromkeys(table, float) | dict.fromkeys(["n_sets", *counts], int) | flags
        )

    def closed_test(self, gamma: float) -> pd.DataFrame:
        adjusted = self.claims.closed_pvalues(gamma)
        columns = {"reject": adjusted <= self.settings.alpha, "adjusted_pvalue": adjusted}
        return pd.DataFrame(columns, index=self.names)

    @cached_property
    def subgroups(self) -> pd.DataFrame:
        """The whole subgroup table, with a status, a direction and any cheap closed test."""
        claims, table, scale = self.claims, self.table.copy(), self.measure.shared_scale
        alone = table["reject"].fillna(False).to_numpy(bool)
        jointly = table["reject_familywise"].fillna(False).to_numpy(bool)
        if not self.settings.constant_effect:
            margins = [claims.effect_margin(row, self.gamma) for row in range(len(table))]
            jointly = np.array(margins) >= 0
            if scale != "global" and 0 < len(table) <= (_MAX_RESCORED if scale else MAX_STEPPED):
                closed = self.closed_test(self.gamma)
                table["reject_closed"] = closed["reject"].to_numpy()
                table["adjusted_pvalue"] = closed["adjusted_pvalue"].to_numpy()
        untested = table["reject"].isna().to_numpy() | (
            table[["n_treated", "n_control"]].to_numpy().min(axis=1) == 0
        )
        table["status"] = np.select(
            [untested, ~(alone | jointly), np.full(len(table), not self.reject), jointly],
            ["not_tested", "no_evidence", "unconfirmed", "confirmed"],
            "unadjusted",
        )
        directions = [
            ("larger", "smaller")[claims.departure(row, self.gamma)[1]] if departs else None
            for row, departs in enumerate(~untested & (alone | jointly))
        ]
        return table.assign(direction=pd.Series(directions, index=table.index, dtype=object))

    @cached_property
    def passing(self) -> list[int]:
        """The splits that pass their own test, whatever the overall test says."""
        return self.splits.passing(self.gamma)

    @cached_property
    def split_table(self) -> pd.DataFrame:
        return self.splits.table(self.gamma, self.reject)

    @cached_property
    def confirmed(self) -> pd.DataFrame:
        """The confirmed splits: of a tree, those of the most sets first; then the clearest."""
        table = self.splits.table(self.gamma, self.reject, self.passing if self.reject else [])
        keys = [table["pvalue"], -self.splits.sizes[table.index]]
        return table.iloc[np.lexsort(keys[::-1] if self.tree is None else keys)]

    @property
    def confirmed_features(self) -> set[str | None]:
        split = {self.splits.comparisons[k].covariate for k in self.passing if self.reject}
        return split | {one.name for one in self.passed.values()}

    @cached_property
    def passed(self) -> dict[Kind, Candidate]:
        """What passed at the root of a search."""
        return self.root.passed(self.gamma, self.settings.alpha) if self.root else {}

    @property
    def lead(self) -> Candidate | None:
        """What the finding speaks of: the first split, or else a trend, or else the omnibus."""
        return next(iter(self.passed.values()), None)

    @property
    def only_just(self) -> list[int]:
        """The confirmed splits of a search whose sizes are likely overstated."""
        if not isinstance(splits := self.splits, SearchedSplitTest):
            return []
        return [k for k in self.confirmed.index if splits.cuts[k].only_just(splits.alpha)]

    @cached_property
    def rivals(self) -> list[str]:
        return self.root.rivals(self.lead) if self.root and self.lead else []

    @cached_property
    def covariate_pvalues(self) -> pd.DataFrame:
        assert self.root is not None
        # Where a new match undid the search's finding, it leaves no covariate standing either.
        undone = not self.reject and any(self.root.rechecks.values())
        return covariate_pvalues(self.root, self.gamma, self.test.pvalue * undone)

    @cached_property
    def covariate_contrasts(self) -> pd.DataFrame:
        assert self.root is not None
        return covariate_contrasts(self.root, self.gamma, self.settings.alpha)

    @cached_property
    def modifiers(self) -> pd.DataFrame:
        """The table of `SubmaxTree.modifier_table`, with each covariate's `reach`."""
        tested = self.covariate_pvalues
        names = [*tested.index, *sorted(set(self.covariates) - set(tested.index))]
        table = tested.reindex(pd.Index(names, name="covariate", dtype=object), fill_value=1.0)
        return table.assign(rival=table.index.isin(self.rivals)).join(self.covariate_contrasts)

    @cached_property
    def ruled_out(self) -> pd.Series:
        """In units of τ, the furthest from none that each difference can be: that between a
        covariate's halves or levels, or where there was no such search, that across a split."""
        if self.root:
            return self.covariate_contrasts["reach"]
        tested = np.flatnonzero(self.splits.sizes).tolist()
        ends = [self.splits.interval(k, self.gamma) for k in tested]
        return pd.Series(np.abs(np.reshape(ends, (-1, 2))).max(axis=1, initial=0.0), tested)

    @property
    def set_aside(self) -> float:
        """`ruled_out` says nothing of some groups, each under this share of the study."""
        return share_set_aside(self.root) if self.root else 0.0

    def distribution(self, name: str) -> tuple[Floats, Ints]:
        """Where a searched number's bins lie, and the rows in each."""
        assert self.root is not None
        binned = self.root.columns.get(name)
        if (
            binned is None
            or binned.bounds is None
            or np.count_nonzero(np.bincount(binned.codes)[: binned.n_known]) < 3
        ):
            raise InputError(f"A curve needs a number with three values or more; {name!r} is not.")
        counts = np.bincount(binned.codes, minlength=binned.n_bins)[: binned.n_known]
        return binned.bounds[0] / 2 + binned.bounds[1] / 2, counts

    @cached_method(16)
    def curve(self, name: str) -> pd.DataFrame:
        """The effect along a number, with a simultaneous band; see `effect_curve`."""
        (places, _), root = self.distribution(name), self.root
        assert root is not None
        codes = root.columns[name].codes
        return effect_curve(root.measure, root.sets, codes, places, self.settings.alpha)

    @cached_property
    def ends_of_trend(self) -> tuple[float, float]:
        """The estimates in the lowest and the highest third of the lead's covariate."""
        assert self.root is not None
        assert self.lead is not None
        return ends_of(self.root, self.lead.name)

    def sides(self, k: int) -> tuple[int, int]:
        """The nodes that a split compares."""
        _, first, second = self.splits.comparisons[k]
        return first + 1, second + 1

    def is_tested(self, node: int) -> bool:
        return self.settings.constant_effect or self._row(node) is not None

    def _row(self, node: int) -> int | None:
        """All the sets may be among the planned subgroups, and then share in their claims."""
        whole = np.flatnonzero(self.analysis.subgroups.is_everyone).tolist()
        return node - 1 if node else whole[0] if whole else None

    @cached_property
    def departing(self) -> list[int]:
        """With no split to point to, the widest subgroups that differ from the overall effect."""
        asked = self.reject and self.settings.constant_effect and self.claims.can_depart
        if not asked or len(self.confirmed):
            return []
        rows = [k for k in self.analysis.family.tolist() if self.claims.departs(k, self.gamma)[1]]
        cells = self.analysis.subgroups.comparisons
        sizes = cells.sum(axis=1)
        holds = (cells @ cells.T == sizes) & (sizes > 0) & (sizes < sizes[:, None])
        return [row + 1 for row in rows if not holds[rows, row].any()]

    @cached_property
    def outline(self) -> pd.DataFrame:
        """Every node's name, short `label` and place, which cost no tests."""
        if self.tree is None:
            names = self.names.tolist()
            labels = ["all the sets" if "everyone" in names else "everyone", *names]
            return pd.DataFrame({"subgroup": labels, "label": labels, "depth": 0})
        nodes = self.tree.nodes.rename(columns={"condition": "label", "rule": "subgroup"})
        return nodes.reset_index(drop=True)

    @cached_property
    def shown(self) -> list[int]:
        """The nodes that the finding speaks of, with those above and beside them."""
        nodes = self.outline.index.tolist()
        if self.tree is None:
            # A planned subgroup that holds every set would repeat the first row.
            return [
                0,
                *(node for node in nodes[1:] if not self.analysis.subgroups.is_everyone[node - 1]),
            ]
        if self.full:
            return nodes
        named = [self.sides(k)[0] for k in self.confirmed.index] + self.departing
        if not self.settings.constant_effect and self.reject:
            values = np.nan_to_num([self.claims.effect_sensitivity_value(k - 1) for k in nodes[1:]])
            named += [int(values.argmax()) + 1] if values.max() >= self.gamma else []
        parents, opened = self.outline["parent"].tolist(), {-1}
        for node in named:
            while (node := parents[node]) not in opened:
                opened.add(node)
        return [node for node in nodes if parents[node] in opened]

    @cached_property
    def shown_splits(self) -> pd.DataFrame:
        """The splits between nodes that are shown. Of many planned ones, the confirmed."""
        chosen = [k for k in range(len(self.splits.comparisons)) if self.sides(k)[0] in self.shown]
        if self.tree is None and not self.full and len(chosen) > _MOST_PLANNED:
            chosen = self.confirmed.index.tolist()
        return self.splits.table(self.gamma, self.reject, sorted(chosen))

    @cached_method(None)
    def described(self, node: int) -> dict[str, float]:
        """A node's effect, and the Γ `up_to` which it has one."""
        row, value, effect = self._row(node), np.nan, self.effect(node)
        # Where no effect is the overall null, that test must reject first.
        allowed = self.settings.constant_effect or self.reject
        # After a split that was only just found, the interval can ask more than the test.
        doubted = (
            node
            and self.root
            and effect["ci_low"] <= self.measure.reported(0.0) <= effect["ci_high"]
        )
        if allowed and not doubted and self.claims.effect_margin(row, self.gamma) >= 0:
            value = np.fmax(self.claims.effect_sensitivity_value(row), self.gamma)
        return effect | {"up_to": value}

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The nodes that are shown, with their effects and the Γ up to which each has one."""
        records = [self.described(node) for node in self.shown]
        rows = self.outline.loc[self.shown].join(pd.DataFrame(records, self.shown))
        if self.tree is None and (whole := self._row(0)) is not None:
            rows.loc[0, ["subgroup", "label"]] = self.names[whole]
        split = {node for k in self.confirmed.index for node in self.sides(k)}
        return rows.assign(apart=rows.index.isin(split))

    @cached_property
    def other_scales(self) -> "list[Fit]":
        """The same subgroups by their averages beside a shift, and by ratios or differences."""
        sets = self.analysis.sets if self.measure.rate_weights else self.analysis.given
        fits = []
        for measure in other_scales(self.measure, sets):
            analysis = Analysis(sets, self.analysis.subgroups, measure, self.settings)
            splits = replace(self.splits, analysis=analysis)
            claims = replace(self.claims, analysis=analysis)
            fits.append(replace(self, analysis=analysis, splits=splits, claims=claims))
        return fits

    @cached_property
    def disagreements(self) -> "list[tuple[Disagreement, Fit, pd.Series | None]]":
        """How each other scale contradicts this one, if it does, and its contrast that shows it."""
        differs = len(self.confirmed) or (self.reject and self.settings.constant_effect)
        others = self.other_scales if differs or self.measure.rate_weights else []
        found = [(self._disagreement(other), other) for other in others]
        return [(how[0], other, how[1]) for how, other in found if how]

    def _disagreement(self, other: "Fit") -> tuple[Disagreement, pd.Series | None] | None:
        gamma = self.gamma
        if len(self.confirmed):
            k = int(self.confirmed.index[0])
            passes = other.splits.passes(k, gamma)
            split = other.splits.estimates(gamma, [k], [k] * passes).iloc[0]
            if not passes:
                return "not shown", split
            same = (other.splits.contrast(k).estimate > 0) == (self.splits.contrast(k).estimate > 0)
            return None if same else ("reversed", split)
        if self.root and (lead := self.lead):
            along = self.root.contrast(lead, other.measure, other.analysis.sets)
            if not self.root.holds(lead, along, gamma, self.settings.alpha):
                return "not shown", None
            return None if along.estimate > 0 else ("reversed", None)
        if self.measure.rate_weights is None:
            shown = other.passing or other.analysis.test(gamma).reject
            return None if shown else ("not shown", None)
        if other.passing and not self.passing:
            first = other.passing[:1]
            return "only there", other.splits.estimates(gamma, first, first).iloc[0]
        return None

    def leaf_effects(self, leaves: Ints) -> Floats:
        """The effect in each leaf or, where it has none, in the nearest node above that has."""
        parents = self.outline["parent"].tolist()
        estimates = np.empty(len(parents))
        for leaf in np.flatnonzero(np.bincount(leaves)):
            node = int(leaf)
            while node and np.isnan(self.claims.estimate(node - 1).point):
                node = parents[node]
            estimates[leaf] = self.claims.estimate(node - 1 if node else None).point
        return self.measure.reported(estimates[leaves])

    def set_scores(self, node: int) -> tuple[Ints, Floats]:
        """The sets that have a part in a node, and what each adds to the overall test."""
        analysis, tau = self.analysis, self.test.tau
        if not self.measure.scores_people:
            sets = analysis.subgroups.rows_in(node - 1) if node else np.arange(self.n_sets)
            return sets, self._set_scores[sets]
        statistic = self.claims.estimate(node - 1 if node else None).statistic
        members = analysis.subgroups.members_in(node - 1, analysis.sets) if node else slice(None)
        scores = statistic.set_scores(tau if np.isfinite(tau) else 0.0)
        return np.unique(analysis.sets.owners[members]), scores

    @cached_property
    def _set_scores(self) -> Floats:
        return self.analysis.statistic.set_scores(self.test.tau)

    def crude_differences(self, node: int) -> Floats:
        differences = self.measure.differences(replace(self.analysis.sets, baseline=None))
        return differences[self.analysis.subgroups.rows_in(node - 1)] if node else differences

    def survival(self, node: int, treated: bool) -> tuple[Floats, Floats, Floats]:
        """One arm's times; and its distinct times, with the weighted Kaplan-Meier curve at each."""
        sets = self.analysis.given
        assert sets.events is not None
        own = (
            self.analysis.subgroups.members_in(node - 1, sets)
            if node
            else np.arange(len(sets.values))
        )
        own = own[sets.treated[own] == treated]
        times, _, _, curve, _ = kaplan_meier(sets.values[own], sets.events[own], sets.weights[own])
        return sets.values[own], times, curve
