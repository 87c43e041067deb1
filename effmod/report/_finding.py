"""The finding: does the effect differ, where and by how much, and where is there one at all."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from effmod.data._honesty import DISHONEST
from effmod.discovery._tested_tree import TestedTree
from effmod.inference.claims._table import shows_rates
from effmod.inference.effects._amplify import amplify
from effmod.report import _format as fmt
from effmod.report._cautions import cautions
from effmod.report._context import Context
from effmod.report._part import Part
from effmod.report._result import Result
from effmod.report._scales import Scale

#: A note that starts so belongs at the top of the finding.
DEFAULT_COVARIATES = "No covariates were named"
_MAX_NAMED = 4


def finding(result: Result, context: Context) -> list[str]:
    """The paragraphs."""
    if DISHONEST in result.notes:
        return [f"This test is not valid. {DISHONEST}"]
    if result.bare:
        where = (
            "No covariate can split the sets"
            if result.analysis == "tree"
            else "No subgroups were found in the discovery sets"
        )
        paragraphs = [
            [
                f"{where}, so nothing was tested (p = 1).",
                f"This is not evidence that {_null(result)}.",
            ]
        ]
        paragraphs.append(_effects(result))
    elif result.constant_effect:
        paragraphs = [
            [*_decision(result, context), *_where(result)],
            [*_bias(result)],
            _effects(result),
        ]
    else:
        paragraphs = [
            [*_decision(result, context), *_effects(result)],
            [*_bias(result)],
            _where(result),
        ]
    if any(note.startswith(DEFAULT_COVARIATES) for note in result.notes):
        paragraphs[0].insert(
            1,
            "No covariates were named, so the file's other columns were used: this holds only if "
            "each of them was measured before treatment.",
        )
    paragraphs.append([f"Caution: {c.message}" for c in cautions(result, context.balance)])
    return [" ".join(sentences) for sentences in paragraphs if sentences]


def _null(result: Result) -> str:
    if not result.constant_effect:
        return "there is no effect"
    return (
        "the effect is the same "
        f"{'for everyone' if result.test.measure.effect == 'shift' else 'in every subgroup'}"
    )


def _decision(result: Result, context: Context) -> Iterator[str]:
    settings, scale = result.settings, Scale(result.parts[0])
    of = f" of {context.treatment or 'the treatment'}" + (
        f" on {context.outcome}" if context.outcome else ""
    )
    side, measured = settings.alternative, f"measured as the {scale.name}"
    if not result.constant_effect:
        kind = {"greater": "a positive", "less": "a negative"}.get(side, "an")
        where = "" if _only_everyone(result) else " in at least one subgroup"
        claim = f"of {kind} effect{of}{where}"
    elif side == "two-sided":
        claim = f"that the effect{of} differs between subgroups"
    else:
        claim = (
            f"that the effect{of} is {'larger' if side == 'greater' else 'smaller'} in some "
            "subgroup than overall"
        )
    bias = "assuming no hidden bias"
    if settings.gamma > 1:
        bias = f"allowing for hidden bias of up to Γ = {fmt.exact(settings.gamma)}"
    p = fmt.p_equals(result.pvalue, settings.alpha, result.reject, settings.gamma)
    yield (
        f"There is {'' if result.reject else 'no '}evidence {claim}, {measured} and {bias} "
        f"({p}; level {fmt.exact(settings.alpha)})."
    )
    if not result.reject:
        what = "a difference" if result.constant_effect else "an effect"
        yield f"This does not show that {_null(result)}: the test may have missed {what}."


def _only_everyone(result: Result) -> bool:
    return result.parts[0].tree is None and len(result.parts[0].shown) == 1


def _where(result: Result) -> list[str]:
    """The confirmed splits, and what another scale says of them."""
    # A cross-fit's halves would only repeat what the other scale says.
    lead = max(result.parts, key=lambda part: len(part.confirmed) > 0)
    sentences = []
    for part in result.parts:
        own = list(_splits(part))
        sentences += [*own[:1], *(_other_scale(part) if own and part is lead else ()), *own[1:]]
    last = [] if sentences else list(_other_scale(lead))
    if result.n_repeats > 1 and sentences:
        sentences.insert(0, "The splits are those of the first repeat.")
    if not sentences and result.constant_effect and result.reject:
        sentences.append(
            "No single split or subgroup is confirmed once all of them are allowed for."
        )
    first = result.parts[0].test
    if not result.reject and any(p.test.splits.passing(p.test.gamma) for p in result.parts):
        sentences.append(
            "The table has a difference that stands out, but as the overall test does not "
            "reject, it is a lead for another study and not a finding."
        )
    elif not sentences and not result.constant_effect and first.comparisons:
        sentences.append("The effect is not shown to differ between subgroups.")
    if isinstance(test := result.test, TestedTree) and test.candidate:
        best = replace(result.parts[0], test=test.candidate, tree=None)
        split = best.splits.iloc[0]
        sentences.append(
            f'The best candidate was "{split["second"]}" against "{split["first"]}", with a '
            f"{'ratio' if test.measure.is_ratio else 'difference'} of "
            f"{Scale(best).with_interval(split)}; "
            "the interval allows for the search."
        )
        if not split["ci_low"] <= Scale(best).none <= split["ci_high"]:
            sentences.append("It only just fails the tree's test, which decides.")
    return sentences + last


def _splits(part: Part) -> Iterator[str]:
    scale, rows, settings = Scale(part), part.rows, part.test.settings
    subject = f"In half {part.half}, the {scale.name}" if part.half else f"The {scale.name}"
    named = part.confirmed.head(1 if part.half else _MAX_NAMED)
    for place, (k, split) in enumerate(named.iterrows()):
        first, second = (
            part.test.effect(row, part.test.gamma)["estimate"]
            for row in part.test.comparisons[k][1:]
        )
        ends = split[["estimate", "ci_low", "ci_high"]].to_numpy(float)
        if scale.is_ratio:
            size, than = f"{scale.number(ends[0])} times as high", "as"
            size, than = (
                (size, than) if 0 < ends[0] < np.inf else ("higher" if ends[0] else "lower", "than")
            )
        else:
            pair = ("larger", "smaller") if min(first, second) >= 0 else ("higher", "lower")
            word, ends = (pair[0], ends) if ends[0] > 0 else (pair[1], -ends[[0, 2, 1]])
            size, than = f"{scale.number(ends[0])} {word}", "than"
        p = fmt.p_equals(split["pvalue"], settings.alpha, True, settings.gamma)
        if ends[1] <= scale.none <= ends[2]:
            p += "; the interval is more cautious than the test"
        value = split["sensitivity_value"]
        bias = f"hidden bias up to Γ = {fmt.sensitivity(value, [settings.gamma])}"
        yield (
            f'{subject} is{" also" * bool(place)} {size} for "{split["second"]}" '
            f'({scale.number(second)}) {than} for "{split["first"]}" ({scale.number(first)}); the '
            f"{scale.percent} interval is {scale.interval(*ends[1:])} ({p}), and this withstands "
            f"{bias if value > 1 else 'no hidden bias'}."
        )
    if others := len(part.confirmed) - len(named):
        yield (
            f"The table has {others} more confirmed "
            f"{'difference' if others == 1 else 'differences'}."
        )
    overall = part.overall["estimate"]
    if departing := rows.loc[part.departing[:_MAX_NAMED]].to_dict("records"):
        clauses = [
            f'{"higher" if row["estimate"] > overall else "lower"} for "{row["subgroup"]}" '
            f"({scale.number(row['estimate'])})"
            for row in departing
        ]
        yield f"{subject} is {fmt.joined(clauses)} than overall, allowing for all the subgroups."


def _other_scale(part: Part) -> Iterator[str]:
    """Say where a reader would wrongly carry the finding over to another scale."""
    shift = not shows_rates(part.test.analysis)
    differs = len(part.confirmed) or (part.reject and part.constant_effect)
    if (shift and not differs) or (other := part.other_scale) is None:
        return
    test, scale = other.test, Scale(other)
    if len(part.confirmed):
        k = int(part.confirmed.index[0])
        split, passes = (
            test.splits.estimates(test.gamma, [k]).iloc[0],
            test.splits.passes(k, test.gamma),
        )
        rises = part.confirmed["estimate"].iloc[0] > Scale(part).none
        if not passes or (split["estimate"] > scale.none) != rises:
            verdict = "differs the other way" if passes else "is not shown to differ"
            figure = f"{'ratio' if scale.is_ratio else 'difference'} {scale.with_interval(split)}"
            yield f"The {scale.name} {verdict} between the same subgroups: {figure}."
        return
    passing = test.splits.passing(test.gamma)
    if shift and not passing and not test.analysis.test(test.gamma).reject:
        yield f"The {scale.name} is not shown to differ."
    elif not shift and passing and not part.test.splits.passing(test.gamma):
        split = test.splits.estimates(test.gamma, passing[:1]).iloc[0]
        yield (
            f"The scales disagree: the {scale.name}, which was not the one chosen, does differ "
            f'between "{split["second"]}" and '
            f'"{split["first"]}": {"ratio" if scale.is_ratio else "difference"} '
            f"{scale.with_interval(split)}."
        )


def _effects(result: Result) -> list[str]:
    """The overall effect, and the subgroups that have one."""
    sentences = []
    for part in result.parts:
        scale, rows, gamma = Scale(part), part.rows, [part.test.gamma]
        lead = f"In half {part.half}" if part.half else "Overall"
        if result.analysis == "discovery":
            lead = "Over all the held-out sets"
        overall = rows.iloc[0]
        text = (
            f"{lead}, the {scale.name} is {scale.number(overall['estimate'])} ({scale.percent} "
            f"interval {scale.interval(overall['ci_low'], overall['ci_high'])})"
        )
        if (before := part.test.unadjusted) is not None:
            text += f" after adjusting for the covariates, and {scale.with_interval(before)} before"
        if overall["up_to"] >= 1:
            text += (
                f"; it is {scale.side(overall['estimate'])} up to Γ = "
                f"{fmt.sensitivity(overall['up_to'], gamma)}"
            )
        sentences.append(f"{text}.")
        inner = rows.iloc[1:]
        if part.constant_effect and part.tree is not None:
            inner = inner[~inner.index.isin(inner["parent"])]
        found = inner[inner["up_to"] >= 1].sort_values("up_to", ascending=False, kind="stable")
        clauses = [
            f'{scale.side(row.estimate)} for "{row.subgroup}" up to Γ = '
            f"{fmt.sensitivity(row.up_to, gamma)}"
            for row in found.head(_MAX_NAMED).itertuples()
        ]
        if others := len(found) - len(clauses):
            clauses.append(f"confirmed for {others} more in the table")
        if clauses and not (part.half and part.constant_effect):
            sentences.append(f"Allowing for all the subgroups, it is {fmt.joined(clauses)}.")
    return sentences


def amplification(gamma: float) -> tuple[float, float]:
    """A round Λ above Γ, near the point where Λ equals Δ, and its Δ."""
    balanced = gamma + math.sqrt(gamma**2 - 1)
    digits = 1 if balanced < 1.75 else 0 if balanced < 20 else -math.floor(math.log10(balanced))
    strength = max(round(balanced, digits), 1.1)
    # Rounded down, so that the pair never claims more than Γ.
    scale = 100 if gamma >= 1.01 else 10_000
    return strength, math.floor(scale * amplify(gamma, strength)[0] + 1e-6) / scale


def shown_sensitivity(result: Result) -> str:
    return fmt.sensitivity(result.sensitivity_value, [result.settings.gamma, *result.scan.index])


def _bias(result: Result) -> Iterator[str]:
    value, shown = result.sensitivity_value, shown_sensitivity(result)
    if result.at_floor(result.pvalue):
        yield (
            f"The p-value is at its floor: it includes the {fmt.exact(result.floor)} (ci_alpha) "
            "spent on an interval for the common effect."
        )
    lead = "The overall test rejects" if result.reject else "The test does reject, but only"
    if math.isnan(value):
        yield "There is no sensitivity value, as the test does not reject even without hidden bias."
    elif math.isinf(value):
        yield "The test still rejects at Γ = 1,000,000, the largest hidden bias that is tried."
    elif value == 1:
        yield f"{lead} with no hidden bias at all: the sensitivity value is Γ = 1."
    else:
        strength, delta = amplification(float(shown))
        yield (
            f"{lead} up to a hidden bias of Γ = {shown}, the sensitivity value. That is, for "
            "example, the bias from an unmeasured covariate that multiplies the odds of treatment "
            f"by {fmt.exact(strength)} and the odds of the higher outcome in a pair by "
            f"{fmt.exact(delta)}. A larger bias could explain the result."
        )
        if result.constant_effect and any(
            (p.confirmed["sensitivity_value"] > value + 0.001).any() for p in result.parts
        ):
            yield "A split's own test is sharper, and so can withstand more."
