"""The report of `analyze`, as the supplement of a paper: what it has, and in which order."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from itertools import pairwise
from operator import call
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from effmod._threads import in_threads
from effmod.data._errors import InputError, counted, of_kind
from effmod.data._types import Ints
from effmod.report import _answer as answer
from effmod.report import _exhibits as exhibits
from effmod.report import _format as fmt
from effmod.report._format import Context
from effmod.report._tables import PrintedTable, flow_entries
from effmod.report.plots._balance import draw_balance
from effmod.report.plots._bias import draw_amplification, draw_sensitivity
from effmod.report.plots._canvas import Canvas
from effmod.report.plots._effect import draw_effect
from effmod.report.plots._figures import Plot
from effmod.report.plots._flow import draw_flow, flow_boxes
from effmod.report.plots._intervals import draw_intervals, rows_on_a_page
from effmod.report.plots._survival import draw_one_survival, survival_panels
from effmod.report.plots._tree import draw_tree
from effmod.result._fit import Fit
from effmod.result._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What a page holds: the forest's rows, and the balance plot's.
_FOREST_ROWS, _BALANCE_ROWS = 32, 26
_MOST_CURVES, _LEADING_CURVES, MOST_STRENGTHS = 4, 2, 6


@dataclass(frozen=True, eq=False)
class Supplement:
    """It follows STROBE, and Knol and VanderWeele's recommendations."""

    result: Result
    context: Context
    #: All the final sets, with the search at their root.
    whole: Fit
    flow: pd.DataFrame
    forest: pd.DataFrame
    #: Table 1 and the people in its arms, unless the data had a row per set.
    characteristics: tuple[pd.DataFrame, dict[str, Ints]] | None
    #: What gives `covariate_strengths`; None if the data cannot show them.
    find_strengths: Callable[[], pd.DataFrame] | None
    #: The call, where it was made in Python; and a digest of the outcomes.
    call: str | None
    digest: str

    @cached_property
    def fit(self) -> Fit:
        return answer.shown_fit(self.result, self.whole)

    @property
    def is_valid(self) -> bool:
        return not of_kind(self.result.notes, "dishonest")

    @property
    def has_bias(self) -> bool:
        """Whether there is a finding to defend."""
        return self.result.reject and self.is_valid and not self.result.randomized

    @cached_property
    def strengths(self) -> pd.DataFrame | None:
        table = self.find_strengths() if self.has_bias and self.find_strengths else None
        return None if table is None or table.empty else table

    @cached_property
    def _named(self) -> list[str]:
        """The covariates that the finding speaks of."""
        fit = self.fit
        used = [fit.splits.comparisons[k].covariate for k in fit.shown_splits.index]
        used += [fit.lead.name, *fit.rivals] if fit.lead and fit.lead.kind != "omnibus" else []
        return [name for name in dict.fromkeys(used) if name in set(self.forest["covariate"])]

    @cached_property
    def tables(self) -> dict[str, PrintedTable]:
        result, context, fit = self.result, self.context, self.fit
        found = [exhibits.subgroups(result, fit, context)]
        if has_splits := len(fit.shown_splits) > 0 and self.is_valid:
            found.append(exhibits.splits(result, fit, context))
        if fit.measure.rate_weights or (has_splits and fit.other_scales):
            found.append(exhibits.scales(result, fit, context))
        found.append(flow_entries(self.flow))
        if self.characteristics:
            found.append(exhibits.characteristics(*self.characteristics, self.whole, context))
        if len(self.forest):
            first = self.forest["covariate"].map({name: k for k, name in enumerate(self._named)})
            ordered = self.forest.iloc[np.lexsort([self.forest["pvalue_interaction"], first])]
            found.append(exhibits.forest(ordered.reset_index(drop=True), self.whole, context))
        if self.has_bias:
            found.append(exhibits.withstood(result, fit, self.whole, context))
        if self.strengths is not None:
            found.append(exhibits.strengths(self.strengths, context))
        if balances := self._balances:
            found.append(exhibits.worst_balance(balances, context))
            found.append(exhibits.subgroup_balance(balances, context))
        return {table.name: table for table in found}

    @cached_property
    def _balances(self) -> dict[str, pd.DataFrame]:
        """Those of both halves of a cross-fit, as a caution may be about either."""
        balance_in = self.context.balance_in
        return {
            name: table
            for name, fit, node in self._subgroups
            if balance_in and (table := balance_in(fit, node)) is not None
        }

    @cached_property
    def _subgroups(self) -> list[tuple[str, Fit, int]]:
        return [
            (exhibits.subgroup_name(self.result, fit, node, self.context), fit, node)
            for fit in self.result.reported
            for node in fit.shown[1:]
        ]

    def work_ahead(self) -> None:
        """Describe the cohort while the search over Γ goes on, as that can use only one thread.

        What the two share is worked out first.
        """

        def infer() -> object:
            return self.result.sensitivity_value, self.whole.unadjusted

        def describe() -> object:
            import_module("matplotlib.figure")
            return self._balances, self.strengths, self.curves

        has_bias, *_ = self.has_bias, self._subgroups, self._named
        if has_bias:
            in_threads(call, [infer, describe], len(self.whole.analysis.given.values))

    @cached_property
    def n_leading(self) -> int:
        """The forest's rows that are shown at once: whole covariates, and at least one."""
        table = self.tables["forest"]
        ends = [*sorted(table.headings)[1:], len(table.rows)]
        return max(end for end in ends if end <= max(_FOREST_ROWS, ends[0]))

    @cached_property
    def curves(self) -> list[str]:
        def has_curve(name: str) -> bool:
            try:
                return bool(np.isfinite(self.whole.curve(name)["estimate"]).any())
            except InputError:
                return False

        chosen = [*filter(has_curve, self._named)][:_MOST_CURVES]
        for name in self.whole.covariate_pvalues["pvalue"].sort_values(kind="stable").index:
            if len(chosen) < _LEADING_CURVES and name not in chosen and has_curve(name):
                chosen.append(name)
        return chosen

    def draw_forest(self, canvas: Canvas, covariates: Sequence[str] | None = None) -> "Axes":
        """The leading covariates, or else these."""
        if "forest" not in self.tables:
            return self._draw_table(canvas, self.tables["subgroups"])
        table, more = self.tables["forest"], ""
        if covariates is None:
            rows = list(range(rows_on_a_page(table.take(range(self.n_leading)))))
            if left := len({*range(len(rows), len(table.rows))} - {*table.headings}):
                more = f" The table has {counted(left, 'more row')}."
        else:
            assert table.frame is not None
            spans = pairwise([*sorted(table.headings), len(table.rows)])
            own = dict(zip(table.frame["covariate"].unique(), spans, strict=True))
            rows = [0, *(k for name in covariates if name in own for k in range(*own[name]))]
        table = table.take(rows)
        marks = [n for n in table.notes if n[0] in "†‡" and n[0] in "".join(sum(table.rows, ()))]
        return self._draw_table(
            canvas, table, " ".join(["", "p is for interaction, and unadjusted.", *marks]) + more
        )

    def _draw_table(self, canvas: Canvas, table: PrintedTable, more: str = "") -> "Axes":
        scale, gamma = self.context.scale(self.whole), self.whole.gamma
        label = f"{self.context.heading(self.whole)}, with {scale.percent} interval"
        label += f" at Γ = {fmt.exact(gamma)}" * (gamma > 1)
        key = f"Treated vs controls: {exhibits.arms_key(self.whole)}.{more}"
        return draw_intervals(canvas, table, f"{label}.", key)

    def draw_balance(self, canvas: Canvas) -> "Axes":
        """Table 1's rows; of many, those furthest apart before matching or after."""
        assert self.characteristics is not None
        rows = self.characteristics[0]
        rows = rows.assign(std_diff_before=rows.get("std_diff_before", np.nan))
        names = [
            name if pd.isna(level) or level == "1" else f"{_clipped(name)}: {_clipped(level)}"
            for name, level in zip(
                map(self.context.named, rows["covariate"]), rows["level"], strict=True
            )
        ]
        ranks = rows[["std_diff_before", "std_diff_after"]].abs().rank(ascending=False)
        # The few that are worst after matching must not be crowded out.
        kept = np.sort(
            (ranks * [1, 3]).min(axis=1).to_numpy().argsort(kind="stable")[:_BALANCE_ROWS]
        )
        return draw_balance(canvas, rows.set_axis(names).iloc[kept])

    def plots(self, canvas: Canvas, *, for_page: bool = False) -> Iterator[Plot]:
        """The page draws its forest plots within its tables."""
        result, context, fit = self.result, self.context, self.fit
        if fit.tree is not None and len(fit.shown) > 1 and self.is_valid:
            caption = "The two sides of a confirmed split are shaded."
            yield "tree", "The tree", caption, draw_tree(canvas, fit, context)
        if len(fit.shown) > 1 and not for_page:
            table = self.tables["subgroups"]
            yield "subgroups", table.caption, table.notes[0], self._draw_table(canvas, table)
        boxes = list(flow_boxes(self.flow, result, self.whole, is_given=context.matcher is None))
        yield "flow", "From the data to the analysis", "", draw_flow(canvas, boxes)
        if self.characteristics and not result.randomized:
            caption = "The dotted lines mark ±0.1, a common rule of thumb."
            if len(self.characteristics[0]) > _BALANCE_ROWS:
                caption += (
                    " These rows of Table 1 are the furthest apart, before matching or after."
                )
            yield "balance", "Covariate balance", caption, self.draw_balance(canvas)
        if "forest" in self.tables and not for_page:
            table = self.tables["forest"]
            yield "forest", table.caption, " ".join(table.notes), self.draw_forest(canvas)
        for k, name in enumerate(self.curves, start=1):
            ax = self.draw_effect(canvas, name)
            yield f"effect-{k}", f"The effect along {context.named(name)}", "", ax
        if fit.analysis.given.events is not None:
            caption = "Weighted Kaplan-Meier curves, not adjusted. The numbers at risk are people."
            unit = context.unit(context.outcome)
            for k, node in enumerate(survival_panels(fit).index, start=1):
                name = exhibits.subgroup_name(result, fit, node, context)
                ax = draw_one_survival(canvas, fit, node, name, unit)
                yield f"survival-{k}", f"Survival by treatment: {name}", caption, ax
        if self.has_bias:
            caption = "The finding stands where the curve is below the level."
            ax = draw_sensitivity(canvas, result)
            yield "sensitivity", "The p-value's bound against hidden bias", caption, ax
        if self.has_bias and 1 < result.sensitivity_value < math.inf:
            caption = "The finding withstands any one hidden covariate in the shaded area."
            if (measured := self.strengths) is not None:
                measured = measured.head(MOST_STRENGTHS)
                caption += (
                    " The squares are the strongest measured ones, numbered as in their table."
                )
            ax = draw_amplification(canvas, result, measured=measured)
            yield "amplification", "Hidden covariates that amount to that bias", caption, ax

    def draw_effect(self, canvas: Canvas, name: str) -> "Axes":
        """The curve is everyone's, so a cut within another covariate's subgroup is left out."""
        fit, reached, cuts = self.fit, {0}, []
        for k in sorted(fit.confirmed.index) if fit.tree else ():
            node = int(fit.outline["parent"][fit.sides(k)[0]])
            split = fit.tree.splits[node] if fit.tree else None
            if split and split.column == name and node in reached:
                reached |= {*fit.sides(k)}
                cuts.append(split.threshold)
        return draw_effect(canvas, self.whole, name, cuts, self.context)


def _clipped(text: str) -> str:
    """A line's worth of a name or a level, so that neither crowds out the other."""
    return text if len(text) <= 22 else f"{text[:20].rstrip()}…"
