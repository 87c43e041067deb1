"""The summary's tables, formatted once for text, HTML and LaTeX."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from effmod.report import _format as fmt
from effmod.report import _words as words
from effmod.report._context import Context
from effmod.report._part import Part
from effmod.report._result import Result


@dataclass(frozen=True)
class PrintedTable:
    """Entries as text. The first column names the row."""

    #: The key of the same figures in `Summary.tables`.
    name: str
    caption: str
    columns: dict[str, list[str]]
    #: Each row's depth in a tree.
    depths: Sequence[int] = ()
    notes: Sequence[str] = ()

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*self.columns.values(), strict=True))

    @property
    def numeric(self) -> list[bool]:
        return [i > 0 and name not in ("Verdict", "Rejects") for i, name in enumerate(self.columns)]


def tables(result: Result, context: Context, *, blank: bool = False) -> list[PrintedTable]:
    """With `blank`, also those that have nothing to say because no tree had a split."""
    found = []
    for part in result.parts:
        last = part is result.parts[-1]
        notes = [words.about_effects(result), *words.verdict_key(result)] if last else []
        found.append(_subgroups(part, notes))
    for part in result.parts:
        if "odds_ratio" in part.rows:
            found.append(_rates(part))
    if blank or not result.bare:
        found.append(_scan(result))
    if result.halves and (blank or len(result.features)):
        found.append(_features(result.features, len(result.halves)))
    if context.balance is not None:
        found.append(balance_entries(context.balance))
    return found


def _labels(part: Part) -> list[str]:
    return [fmt.printable(label) for label in part.rows["label"]]


def _subgroups(part: Part, notes: list[str]) -> PrintedTable:
    rows, decimals, test = part.rows, words.effect_decimals(part), part.test
    intervals = [
        fmt.interval(low, high, decimals) if n else fmt.MISSING
        for n, low, high in zip(rows["n_sets"], rows["ci_low"], rows["ci_high"], strict=True)
    ]
    columns = {
        "Subgroup": _labels(part),
        "Sets": [f"{n:,.0f}" for n in rows["n_sets"]],
        "Effect": [fmt.number(value, decimals) for value in rows["estimate"]],
        f"{fmt.percent(1 - test.settings.alpha)} interval": intervals,
    }
    if len(rows) > 1:
        columns["Verdict"] = [words.verdict(part, row) for row in rows.itertuples()]
    if part.closed is not None:
        adjusted = zip(part.closed["adjusted_pvalue"], part.closed["reject"], strict=True)
        columns["Adjusted p"] = ["", *(fmt.pvalue(p, test.settings.alpha, r) for p, r in adjusted)]
    if (values := part.subgroups["sensitivity_value"]).notna().any():
        columns["Up to Γ"] = [
            "",
            *(fmt.sensitivity(value, [test.settings.gamma]) for value in values),
        ]
    caption = "Subgroups" if part.tree is None else "Subgroups, on the held-out sets"
    if part.half:
        p = fmt.p_equals(
            test.verdict.pvalue, test.settings.alpha, test.verdict.reject, test.settings.gamma
        )
        caption = (
            f"Subgroups tested on half {part.half} ({p}; level {fmt.exact(test.settings.alpha)})"
        )
    return _of_subgroups(part, caption, columns, notes)


def _of_subgroups(
    part: Part, caption: str, columns: dict[str, list[str]], notes: list[str]
) -> PrintedTable:
    sizes = part.rows["n_sets"].tolist()
    # The overall row would repeat a planned subgroup that holds every set.
    first = int(part.tree is None and sizes[0] in sizes[1:])
    shown = {name: entries[first:] for name, entries in columns.items()}
    return PrintedTable("subgroups", caption, shown, part.rows["depth"].tolist()[first:], notes)


def _rates(part: Part) -> PrintedTable:
    rows = part.rows
    decimals = min(max(words.effect_decimals(part), 3), 6)
    columns = {
        "Subgroup": _labels(part),
        "Treated": [fmt.number(rate, decimals) for rate in rows["treated_rate"]],
        "Control": [fmt.number(rate, decimals) for rate in rows["control_rate"]],
        "Odds ratio": [fmt.number(ratio, 2) for ratio in rows["odds_ratio"]],
    }
    notes = ["The odds ratio is that of the two rates, not the conditional one within sets."]
    if not rows["odds_ratio"].between(0, float("inf"), inclusive="neither").all():
        notes.append("It is 0, ∞ or undefined (–) where an arm has no events, or only events.")
    caption = "Event rates" + (f" in half {part.half}" if part.half else "")
    return _of_subgroups(part, caption, columns, notes)


def _scan(result: Result) -> PrintedTable:
    scan = result.scan
    pairs = list(map(fmt.apart, scan["statistic"], scan["critical_value"]))
    decisions = list(zip(scan["pvalue"], scan["reject"], strict=True))
    columns = {
        "Γ": [fmt.exact(gamma) for gamma in scan.index],
        "Statistic": [pair[0] for pair in pairs],
        "Critical value": [pair[1] for pair in pairs],
        "p-value bound": [fmt.pvalue(p, result.settings.alpha, reject) for p, reject in decisions],
        "Rejects": ["yes" if reject else "no" for reject in scan["reject"]],
    }
    notes = ["At Γ, matched people's odds of treatment may differ by that factor; 1 is no bias."]
    if any(map(result.at_floor, scan["pvalue"])):
        notes.append(f"The bound cannot fall below ci_alpha, {fmt.exact(result.floor)}.")
    if result.halves:
        notes.append("The statistic and the critical value are those of the half that decides.")
    return PrintedTable("scan", "Sensitivity to hidden bias", columns, notes=notes)


def _features(features: pd.DataFrame, n_halves: int) -> PrintedTable:
    columns = {"Covariate": [fmt.printable(name) for name in features.index]}
    for name in ("used", "confirmed"):
        counts = features[name] * n_halves
        columns[name.capitalize()] = [f"{count:.0f} of {n_halves}" for count in counts]
    note = (
        "Used: the halves whose tree split on it. Confirmed: those whose test rejected, and found "
        "the two sides of such a split to differ. These counts describe the runs; they are not "
        "tests of a covariate."
    )
    return PrintedTable("features", "Covariates that the trees split on", columns, notes=[note])


def balance_entries(balance: pd.DataFrame) -> PrintedTable:
    columns = {"Covariate": [fmt.printable(name) for name in balance.index]}
    for when in ("before", "after"):
        for arm in ("treated", "control"):
            means = balance[f"{arm}_{when}"]
            columns[f"{arm.capitalize()} {when}"] = [
                fmt.number(m, 3 if abs(m) < 10 else 2 if abs(m) < 1000 else 0) for m in means
            ]
        differences = balance[f"std_diff_{when}"].round(3)
        columns[f"Std. diff. {when}"] = [fmt.number(value, 3) for value in differences]
    return PrintedTable("balance", "Covariate means before and after matching", columns)
