"""The result in sentences: the finding, the facts of the analysis, and its notes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from effmod.data._errors import counted, of_kind
from effmod.inference._decision import amplify
from effmod.report import _format as fmt
from effmod.report._context import Context
from effmod.report._format import Scale
from effmod.result._fit import Fit
from effmod.result._notes import cautions
from effmod.result._result import Result

# More findings than this are left to the table.
_MAX_NAMED = 4
# The rivals, or the leading covariates, that are named.
_LEADING = 3
# A rare level's wide interval is not left to speak for all, if it is this much wider than most.
_MUCH_WIDER = 1.3


def finding(result: Result, context: Context) -> list[str]:
    """The paragraphs."""
    if dishonest := of_kind(result.notes, "dishonest"):
        return [f"This test is not valid. {dishonest[0]}"]
    if result.bare:
        where = (
            "No covariate can split the sets"
            if result.method == "tree"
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
    if of_kind(result.notes, "default_covariates"):
        paragraphs[0].insert(
            1,
            "No covariates were named, so the file's other columns were used: this holds only if "
            "each of them was measured before treatment.",
        )
    paragraphs.append([f"Caution: {text}" for text in cautions(result, context.balance)])
    return [" ".join(sentences) for sentences in paragraphs if sentences]


def _null(result: Result) -> str:
    if not result.constant_effect:
        return "there is no effect"
    return (
        "the effect is the same "
        f"{'for everyone' if result.deciding.measure.effect == 'shift' else 'in every subgroup'}"
    )


def _decision(result: Result, context: Context) -> Iterator[str]:
    settings, name = result.settings, result.deciding.measure.name
    of = f" of {context.treatment or 'the treatment'}" + (
        f" on {context.outcome}" if context.outcome else ""
    )
    side, measured = settings.alternative, f"measured as the {name}"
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
    return result.reported[0].tree is None and len(result.reported[0].shown) == 1


def _where(result: Result) -> list[str]:
    """The confirmed splits, and what another scale says of them."""
    # A cross-fit's halves would only repeat what the other scale says.
    lead = max(result.reported, key=lambda fit: len(fit.confirmed) > 0)
    sentences = []
    for fit in result.reported:
        own = [*_splits(fit)] or [*without_split(fit)]
        after = [*doubts(fit), *other_scales(fit)] if own and fit is lead else []
        sentences += [*own[:1], *after, *own[1:]]
    last = [] if sentences else list(other_scales(lead))
    if result.n_repeats > 1 and sentences:
        sentences.insert(0, "The splits are those of the first repeat.")
    if not sentences and result.constant_effect and result.reject:
        sentences.append(
            "No single split or subgroup is confirmed once all of them are allowed for."
        )
    first = result.reported[0]
    if (
        not (result.reject or first.root)
        and result.deciding.recheck > result.deciding.settings.alpha
    ):
        sentences.append(
            "The subgroups that stand out are out of balance, and their difference does not "
            "survive a new match within each."
        )
    if not result.reject and any(fit.passing for fit in result.reported):
        sentences.append(
            "The table has a difference that stands out, but as the overall test does not "
            "reject, it is a lead for another study and not a finding."
        )
    elif not sentences and not result.constant_effect and first.splits.comparisons:
        sentences.append("The effect is not shown to differ between subgroups.")
    if not result.reject and result.constant_effect:
        sentences += ruled_out(result)
    if not result.reject and (best := first.candidate):
        split = best.split_table.iloc[0]
        sentences.append(
            f'The best candidate was "{split["second"]}" against "{split["first"]}", with a '
            f"{'ratio' if best.measure.is_ratio else 'difference'} of "
            f"{Scale(best).with_interval(split)}; "
            "the interval allows for the search."
        )
        if not best.splits.survives(0):
            sentences.append(
                "A side of it is out of balance, and it does not survive a new match within each."
            )
        elif not split["ci_low"] <= Scale(best).none <= split["ci_high"]:
            sentences.append("It only just fails the tree's test, which decides.")
    return sentences + last


def _splits(fit: Fit) -> Iterator[str]:
    scale, rows, settings = Scale(fit), fit.rows, fit.settings
    subject = (
        f"In half {fit.half}, the {fit.measure.name}" if fit.half else f"The {fit.measure.name}"
    )
    named = fit.confirmed.head(1 if fit.half else _MAX_NAMED)
    for place, (k, split) in enumerate(named.iterrows()):
        first, second = (fit.effect(node)["estimate"] for node in fit.sides(k))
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
        value = split["sensitivity_value"]
        bias = f"hidden bias up to Γ = {fmt.sensitivity(value, [settings.gamma])}"
        yield (
            f'{subject} is{" also" * bool(place)} {size} for "{split["second"]}" '
            f'({scale.number(second)}) {than} for "{split["first"]}" ({scale.number(first)}); the '
            f"{scale.percent} interval is {scale.interval(*ends[1:])} ({p}), and this withstands "
            f"{bias if value > 1 else 'no hidden bias'}."
        )
    if others := len(fit.confirmed) - len(named):
        yield (
            f"The table has {others} more confirmed "
            f"{'difference' if others == 1 else 'differences'}."
        )
    overall = fit.overall["estimate"]
    if departing := rows.loc[fit.departing[:_MAX_NAMED]].to_dict("records"):
        clauses = [
            f'{"higher" if row["estimate"] > overall else "lower"} for "{row["subgroup"]}" '
            f"({scale.number(row['estimate'])})"
            for row in departing
        ]
        yield f"{subject} is {fmt.joined(clauses)} than overall, allowing for all the subgroups."


def without_split(fit: Fit, named: Callable[[str], str] = str) -> Iterator[str]:
    """What a trend or the omnibus test shows, where no cut passed."""
    if (lead := fit.lead) is None or lead.kind == "cut":
        return
    if lead.kind == "omnibus":
        leading = fmt.joined([named(name) for name in fit.covariate_pvalues.index[:_LEADING]])
        yield f"No one covariate is shown to account for that; the leading ones are {leading}."
    elif lead.squares:
        yield f"It differs between the levels of {named(lead.name)}, but no one split is confirmed."
    else:
        way = "rises" if lead.rises else "falls"
        yield f"The {fit.measure.name} {way} with {named(lead.name)}, but no one cut is confirmed."


def doubts(fit: Fit, named: Callable[[str], str] = str) -> Iterator[str]:
    """What a search leaves open about the covariate that it names, and about the size."""
    if rivals := [named(name) for name in fit.rivals]:
        assert fit.lead is not None
        listed = [
            *rivals[:_LEADING],
            *[f"{len(rivals) - _LEADING} more"] * (len(rivals) > _LEADING),
        ]
        yield (
            f"The modifier could instead be {fmt.joined(listed, 'or')}, which the data cannot tell "
            f"from {named(fit.lead.name)}."
        )
    if narrow := fit.only_just:
        names = dict.fromkeys(named(str(fit.splits.comparisons[k].covariate)) for k in narrow)
        which = (
            "The split was" if len(fit.confirmed) == 1 else f"A split on {fmt.joined([*names])} was"
        )
        yield f"{which} only just found, so its size is likely overstated."


def other_scales(fit: Fit, *, figures: bool = True) -> Iterator[str]:
    """Say where a reader would wrongly carry the finding over to another scale."""
    for how, other, split in fit.disagreements:
        name, scale = other.measure.name, Scale(other)
        verdict = "differs the other way" if how == "reversed" else "is not shown to differ"
        if split is None or not (figures or how == "only there"):
            where = " across the first split" * (len(fit.confirmed) > 1)
            yield f"The {name} {verdict}{where}."
            continue
        figure = f"{'ratio' if scale.is_ratio else 'difference'} {scale.with_interval(split)}"
        if how == "only there":
            yield (
                f"The scales disagree: the {name}, which was not the one chosen, does differ "
                f'between "{split["second"]}" and "{split["first"]}": {figure}.'
            )
        else:
            yield f"The {name} {verdict} between the same subgroups: {figure}."
    if not fit.measure.collapsible and (len(fit.confirmed) or fit.passed):
        yield (
            f"{fit.measure.name.capitalize()}s can also differ because unmeasured risk varies more "
            "in one subgroup, even with the same ratio for every person."
        )


def ruled_out(result: Result, fit: Fit | None = None) -> list[str]:
    """How large a difference a null result leaves open; by `fit`'s search, if it is given."""
    fit = fit or result.reported[0]
    reaches = fit.ruled_out.sort_values().to_numpy()
    if not len(reaches):
        return []
    scale, known = Scale(fit), reaches[np.isfinite(reaches)]
    where = "any contrast tested" if fit.tree is None else "any split tested"
    where = (
        "the halves or levels of any covariate searched" if fit.root else f"the sides of {where}"
    )
    if not len(known):
        return [f"The data rule out no size of difference between {where}."]

    def size(reach: float) -> str:
        return f"{fmt.upward(fit.measure.reported(reach), scale.none)}{'-fold' * scale.is_ratio}"

    text = f"The data rule out a difference above {size(known[-1])} between {where}"
    if len(known) < len(reaches):
        text += f", bar {len(reaches) - len(known)} with too few events"
    if known[-1] > _MUCH_WIDER * (usual := reaches[len(reaches) // 2]):
        text += f"; for most, above {size(usual)}"
    if small := fit.set_aside:
        return [
            f"{text}.",
            f"Groups under {math.ceil(100 * small)}% of the study could differ more.",
        ]
    return [f"{text}."]


def _effects(result: Result) -> list[str]:
    """The overall effect, and the subgroups that have one."""
    sentences = []
    for fit in result.reported:
        scale, rows, gamma = Scale(fit), fit.rows, [fit.gamma]
        lead = f"In half {fit.half}" if fit.half else "Overall"
        if result.method == "discovery":
            lead = "Over all the held-out sets"
        overall = rows.iloc[0]
        text = (
            f"{lead}, the {fit.measure.name} is {scale.number(overall['estimate'])} "
            f"({scale.percent} interval {scale.interval(overall['ci_low'], overall['ci_high'])})"
        )
        if (before := fit.unadjusted) is not None:
            text += f" after adjusting for the covariates, and {scale.with_interval(before)} before"
        if overall["up_to"] >= 1:
            text += (
                f"; it is {scale.side(overall['estimate'])} up to Γ = "
                f"{fmt.sensitivity(overall['up_to'], gamma)}"
            )
        sentences.append(f"{text}.")
        inner = rows.iloc[1:]
        if fit.settings.constant_effect and fit.tree is not None:
            inner = inner[~inner.index.isin(inner["parent"])]
        found = inner[inner["up_to"] >= 1].sort_values("up_to", ascending=False, kind="stable")
        clauses = [
            f'{scale.side(row.estimate)} for "{row.subgroup}" up to Γ = '
            f"{fmt.sensitivity(row.up_to, gamma)}"
            for row in found.head(_MAX_NAMED).itertuples()
        ]
        if others := len(found) - len(clauses):
            clauses.append(f"confirmed for {others} more in the table")
        if clauses and not (fit.half and fit.settings.constant_effect):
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
            (p.confirmed["sensitivity_value"] > value + 0.001).any() for p in result.reported
        ):
            yield "A split's own test is sharper, and so can withstand more."


def title(result: Result, context: Context) -> str:
    default = "Effect modification" if result.constant_effect else "Treatment effects by subgroup"
    return context.title or default


def verdict(row: Any, fit: Fit) -> str:
    """Whether a row of `Fit.rows` has an effect."""
    untested = not (row.n_treated and row.n_control) or not fit.is_tested(row.Index)
    return "not tested" if untested else "confirmed" if row.up_to >= 1 else "not confirmed"


def folded(fit: Fit) -> list[str]:
    """The line that stands for the splits that are not shown."""
    if not (count := len(fit.splits.comparisons) - len(fit.shown_splits)):
        return []
    noun = "contrast" if fit.tree is None else "split"
    more = " more" if len(fit.shown_splits) else ""
    return [f"Not confirmed, and not shown: {count}{more} {noun}{'' if count == 1 else 's'}."]


def design(result: Result) -> str:
    """Which sets did what."""
    sets = counted(result.n_sets, "matched set")
    if result.halves:
        text = f"{sets} were split in half, and each half tested the other's tree."
        if result.n_repeats > 1:
            text += f" This was done {result.n_repeats} times; the first split is shown."
        return text
    if result.method == "tree":
        return f"{sets}, all used both to choose the splits and to test them."
    tested = result.deciding.n_sets
    if result.reported[0].tree is None:
        return f"{sets}. The subgroups must have been chosen without looking at these outcomes."
    return f"{sets}: {result.n_sets - tested:,} for discovery and {tested:,} held out to test."


def declared(result: Result) -> Iterator[str]:
    """What clusters, weights and exposure mean for the claims."""
    sets = result.deciding.analysis.given
    if sets.n_clusters:
        yield (
            f"Tests and intervals allow for {sets.n_clusters:,} clusters, so claims are about "
            "clusters like these. Γ is still a bound within sets."
        )
    if sets.sampling_weight is not None:
        yield "Effects, rates and means have sampling weights; counts of people do not."
    if sets.exposure is not None:
        yield "Outcomes are counts over each person's exposure."


def listed(result: Result) -> dict[str, Any]:
    """The test's settings and scores, in the order of its arguments."""
    first = {"null": None, "alternative": None, "scores": result.deciding.measure.scores}
    measure = result.deciding.measure
    last = {"effect": measure.effect, "horizon": measure.horizon}
    last["subgroups_of"] = "people" if measure.of_people else "sets"
    if root := result.deciding.root:
        last["search"] = "all" if root.trends else "cuts"
    return first | asdict(result.settings) | last


def facts(result: Result) -> list[str]:
    """The design, the settings and the seed."""
    omitted = {"scores"}
    if not result.constant_effect or result.method == "tree":
        omitted |= {"ci_alpha", "calibration"}
    settings = ", ".join(
        f"{k}={v}" for k, v in listed(result).items() if k not in omitted and v is not None
    )
    seed = [] if result.seed is None else [f"Seed: {result.seed}."]
    return [
        design(result),
        *declared(result),
        f"Scores: {result.deciding.measure.scores_name}.",
        f"Test: {settings}.",
        *seed,
    ]


def analysis_notes(result: Result, context: Context) -> list[str]:
    """The notes that depend on the data and the settings alone."""
    notes = list(context.matcher.notes if context.matcher else ())
    for note in result.notes:
        # A half's note, such as that its p-value is 1, must not read as being about the whole.
        count, total = sum(note in half.notes for half in result.halves), len(result.halves)
        notes.append(f"In {count} of the {total} halves: {note}" if 0 < count < total else note)
    if any(fit.analysis.calibration == "profile" for fit in result.fits):
        notes.append(
            "The profile calibration of the overall test is effmod's own large-sample extension "
            "of the published method, checked by simulation."
        )
    if result.method == "tree":
        notes.append(
            "SubmaxTree is effmod's own large-sample method, checked by simulation. The same sets "
            "chose the splits and estimate them. Verdicts and intervals allow for the search, but "
            "a cut point is only a rough guide."
        )
    measure, sets = result.deciding.measure, result.deciding.analysis.sets
    notes += measure.assumptions
    if not measure.weights_treated and not sets.lone_treated.all():
        notes.append(
            "Some sets have several treated members, and this measure does not weight a set by "
            "their number. effect='difference' and effect='ratio' describe the treated."
        )
    return list(dict.fromkeys(notes))


def notes(result: Result, context: Context) -> list[str]:
    return list(dict.fromkeys([*context.notes, *analysis_notes(result, context)]))
