"""The report of `analyze` as a page: the sentences around its tables and figures."""

import math
from collections.abc import Iterator
from dataclasses import replace

from effmod.data._errors import counted, of_kind, without_kind
from effmod.data._risk_sets import kaplan_meier
from effmod.report import _answer as answer
from effmod.report import _format as fmt
from effmod.report import _words as words
from effmod.report._html import rendered_page, to_repeat
from effmod.report._methods import methods_in_parts
from effmod.report._supplement import MOST_STRENGTHS, Supplement
from effmod.report._tables import PrintedTable
from effmod.report.plots._canvas import Canvas
from effmod.report.plots._figures import embedded

# The tables that have a number. Those beside the finding come before Table 1.
_NUMBERED = ("characteristics", "forest", "sensitivity", "strengths", "worst_balance")


def supplement_page(report: Supplement, n_treated: int) -> str:
    """`n_treated` could have been matched."""
    report.work_ahead()
    result, context, whole = report.result, report.context, report.whole
    title, subtitle = answer.heading(context, whole)
    cautions = answer.answer_cautions(result, context)
    paragraphs, references = methods_in_parts(result, context, _more_methods(report))
    # A first match's counts would contradict the flow diagram, which has the last one's.
    matching = (
        [*context.matcher.notes, *of_kind(result.notes, "unmatched")] if context.matcher else []
    )
    read = [context.terms(note) for note in without_kind(context.notes, "unmatched")]
    said = {*cautions, *map(context.terms, matching), *read}
    said |= {*map(context.terms, of_kind(result.notes, "unmatched"))}
    # The matcher and the estimator alone would not repeat the choice of design.
    facts = {"Call": report.call} if report.call else {}
    facts |= to_repeat(result, replace(context, matcher=None))
    del facts["Estimator"]
    facts["Digest of the outcomes"] = report.digest
    return rendered_page(
        "supplement.html",
        title=title,
        subtitle=subtitle,
        finding=[*answer.finding(result, context, whole), " ".join(_effects(report))],
        cautions=cautions,
        design=answer.design(result, context, whole, n_treated),
        data_notes=[note for note in read if note not in cautions],
        tables=_tables(report),
        figures=embedded(report.plots(Canvas(detached=True, narrow=True), for_page=True)),
        about_forest=" ".join(_about_forest(report)),
        about_curves=(
            f"Each band holds its whole curve with {context.scale(whole).percent} confidence, but "
            "does not allow for the choice of the covariate"
            f"{'' if result.randomized else ', or for hidden bias'}. The bars show where the "
            "people are, and a dashed line any cut of the tree. A value that many people share "
            "has a square of its own."
        ),
        follow_up=_follow_up(report),
        bias=list(_bias(report)) if report.has_bias else [],
        guide=list(_guide(report)) if report.has_bias else [],
        methods=paragraphs,
        limits=[note for note in words.analysis_notes(result, context) if note not in said],
        references=references,
        to_repeat=facts,
    )


def _tables(report: Supplement) -> dict[str, PrintedTable]:
    tables = dict(report.tables)
    for k, name in enumerate((name for name in _NUMBERED if name in tables), start=1):
        tables[name] = replace(tables[name], caption=f"Table {k}. {tables[name].caption}")
    if "forest" in tables and report.n_leading < len((table := tables["forest"]).rows):
        rest = table.take([0, *range(report.n_leading, len(table.rows))])
        tables["folded"] = replace(rest, caption=f"{table.caption}, continued", notes=())
        tables["forest"] = table.take(range(report.n_leading))
    if "strengths" in tables and len((table := tables["strengths"]).rows) > MOST_STRENGTHS:
        notes = [*table.notes, f"These are the strongest {MOST_STRENGTHS} of {len(table.rows)}."]
        tables["strengths"] = replace(table.take(range(MOST_STRENGTHS)), notes=notes)
    return tables


def _effects(report: Supplement) -> Iterator[str]:
    """The overall effect; and the first split's two, as a gap does not tell their signs."""
    fit, context, result = report.fit, report.context, report.result
    scale, unit = context.scale(fit), context.effect_unit(fit)
    where = words.everyone(result, fit).lower()
    where = {"everyone": "Overall", "held-out part": "In the held-out part"}.get(
        where, f"In {where}"
    )
    yield (
        f"{where}, the {fit.measure.name}{f', in {unit},' * bool(unit)} is "
        f"{scale.number(fit.overall['estimate'])} ({scale.percent} interval "
        f"{scale.interval(fit.overall['ci_low'], fit.overall['ci_high'])})."
    )
    if len(fit.confirmed) and report.is_valid:
        sides = (
            f"{scale.with_interval(fit.described(node))} for {words.rule(fit, node, context)}"
            for node in words.stronger_side(fit, int(fit.confirmed.index[0]))[0]
        )
        yield f"It is {', and '.join(sides)}."


def _about_forest(report: Supplement) -> Iterator[str]:
    whole, named = report.whole, report.context.named
    yield "The dashed line is the effect for everyone, and the solid one no effect."
    if report.result.method != "tree":
        yield "This is a second look at everyone analysed, beside the test, and gives only leads."
    elif report.result.reject:
        yield "A difference here is only a lead, unless the finding confirms it."
    else:
        yield "The test found no difference, so a row that stands out is only a lead."
        if len(known := whole.ruled_out[whole.ruled_out < math.inf]) > 1:
            yield (
                "The differences that remain possible allow for all the covariates at once, and so "
                f"reach further than these intervals; the widest is for {named(known.idxmax())}."
            )
    if constant := sorted({*whole.covariates} - {*report.forest["covariate"]}):
        verb = "does" if len(constant) == 1 else "do"
        yield f"Among those analysed, {fmt.joined([*map(named, constant)])} {verb} not vary."


def _follow_up(report: Supplement) -> str:
    sets, context = report.whole.analysis.given, report.context
    if sets.events is None:
        return ""
    times, _, _, followed, _ = kaplan_meier(sets.values, ~sets.events)
    unit = f" {context.unit(context.outcome)}".rstrip()
    text = f"The longest time observed is {fmt.plain(times[-1])}{unit}."
    if followed[-1] > 0.5:
        return text
    median = fmt.plain(times[(followed <= 0.5).argmax()])
    return f"The median follow-up is {median}{unit}, by the reverse Kaplan-Meier curve. {text}"


def _bias(report: Supplement) -> Iterator[str]:
    yield (
        "Matching allows only for what was measured. A hidden bias of Γ means that two matched "
        "people's odds of treatment may differ by that factor; 1 is none. The sensitivity value is "
        "the largest Γ at which a claim still stands, rounded down."
    )
    if 1 < report.result.sensitivity_value < math.inf:
        shown = words.shown_sensitivity(report.result)
        strength, delta = words.amplification(float(shown))
        yield (
            f"Γ = {shown} is, for example, the bias from a hidden covariate that multiplies the "
            f"odds of treatment by {fmt.exact(strength)} and the odds of the higher outcome, or of "
            f"the lower, by {fmt.exact(delta)}."
        )


def _guide(report: Supplement) -> Iterator[str]:
    shown, named = words.shown_sensitivity(report.result), report.context.named
    if report.result.sensitivity_value < words.SLIGHT:
        yield f"No. Γ = {shown} is so near 1 that slight confounding could explain the finding."
    if (table := report.strengths) is None:
        yield (
            "The measured covariates cannot serve as a guide here: that takes the covariates of "
            "the whole cohort, from before matching."
        )
        return
    # The sentence must bear out the table's rounded figures.
    above = table.index[table["gamma"].round(2) > float(shown.replace("∞", "inf"))]
    if len(above):
        names = [*map(named, above[:3]), *[f"{len(above) - 3} more"] * (len(above) > 3)]
        yield (
            f"Of {counted(len(table), 'measured covariate')}, {len(above)} would alone have caused "
            f"more bias than Γ = {shown} if hidden: {fmt.joined(names)}. A hidden covariate as "
            "strong as that might explain the finding away."
        )
    else:
        yield (
            f"No one measured covariate would have caused more bias than Γ = {shown} if hidden. "
            f"The strongest is {named(table.index[0])}, at about Γ = {table['gamma'].iloc[0]:.2f}."
        )
    yield (
        "This is only a guide. What was not measured need not be like what was; several weak "
        "covariates can add up; and two that stand in for each other both look weak. On the other "
        "hand, Γ takes the worst case, in which the bias runs one way in one subgroup and the "
        "other way in another."
    )


def _more_methods(report: Supplement) -> Iterator[str]:
    if report.characteristics and report.characteristics[0]["level"].eq("(missing)").any():
        yield "No one was left out for a missing covariate: being missing was a value of its own."
    if "forest" in report.tables:
        yield (
            "Whatever the test found, the effect was estimated in each level or third of every "
            "covariate. The p-value for interaction is that of the covariate's best cut and its "
            "trend, and is not adjusted for the other covariates."
            + " Like the search, it comes from the first match."
            * bool(report.whole.initial)
        )
    if report.curves:
        yield "Curves of the effect are cubic splines, with simultaneous bands [@bands]."
    if report.strengths is not None:
        yield (
            "As a guide to Γ, each measured covariate's associations with the treatment and with "
            "the outcome were put on the same scale."
        )
    strobe = "" if report.result.randomized else "STROBE [@strobe] and "
    yield f"The presentation draws on {strobe}Knol and VanderWeele [@modification]."
