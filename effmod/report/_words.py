"""The finding and the notes, in plain words."""

import math
from dataclasses import asdict
from typing import Any

from effmod.data._errors import counted
from effmod.data._honesty import DISHONEST
from effmod.inference.effects._amplify import amplify
from effmod.report import _format as fmt
from effmod.report._context import Context
from effmod.report._part import Part
from effmod.report._result import Result

_MAX_NAMED = 4
_SCORES = {
    "wilcoxon": "Wilcoxon signed ranks",
    "huber": "Huber M-scores",
    "group_huber": "Huber M-scores scaled within cells (the group M-statistic)",
    "mean": "the outcomes themselves (the mean)",
    "binary": "the 0/1 outcomes",
}


def title(result: Result, context: Context) -> str:
    default = "Effect modification" if result.constant_effect else "Treatment effects by subgroup"
    return context.title or default


def finding(result: Result, context: Context) -> list[str]:
    """Paragraphs: the decision, the subgroups behind it, and its sensitivity to hidden bias."""
    if result.bare:
        return [
            "No subgroups were found in the discovery sets, so nothing was tested (p = 1). "
            f"This is not evidence that {_null(result, context)}."
        ]
    if DISHONEST in result.notes:
        return [f"This test is not valid. {DISHONEST}"]
    paragraphs = [_decision(result, context), _which(result), _sensitivity(result)]
    return [paragraph for paragraph in paragraphs if paragraph]


def _of(context: Context) -> str:
    of = f" of {context.treatment}" if context.treatment else " of the treatment"
    return of + (f" on {context.outcome}" if context.outcome else "")


def _null(result: Result, context: Context) -> str:
    if result.constant_effect:
        return "the effect is the same for everyone"
    return "there is no effect"


def _claim(result: Result, context: Context) -> str:
    side = result.settings.alternative
    if not result.constant_effect:
        kind = {"greater": "a positive", "less": "a negative"}.get(side, "an")
        return f"of {kind} effect{_of(context)} in at least one subgroup"
    if side == "two-sided":
        return f"that the effect{_of(context)} differs between subgroups"
    word = "larger" if side == "greater" else "smaller"
    return f"that the effect{_of(context)} is {word} in some subgroup than overall"


def _decision(result: Result, context: Context) -> str:
    p = fmt.p_equals(result.pvalue, result.settings.alpha, result.reject, result.settings.gamma)
    bias = "assuming no hidden bias"
    if result.settings.gamma > 1:
        bias = f"allowing for hidden bias of up to Γ = {fmt.exact(result.settings.gamma)}"
    text = (
        f"There is {'' if result.reject else 'no '}evidence {_claim(result, context)}, {bias} "
        f"({p}; level {fmt.exact(result.settings.alpha)})."
    )
    if not result.reject:
        what = "a difference" if result.constant_effect else "an effect"
        return (
            f"{text} This does not show that {_null(result, context)}: the test may have missed "
            f"{what}, in these subgroups or in others."
        )
    if result.at_floor(result.pvalue):
        text += (
            f" The p-value is at its floor: it includes the {fmt.exact(result.floor)} (ci_alpha) "
            "spent on an interval for the common effect."
        )
    if not result.constant_effect:
        text += " This test does not say whether the effect differs between subgroups."
    return text


def _which(result: Result) -> str:
    statuses = {status for part in result.parts for status in part.subgroups["status"]}
    if not result.reject:
        if "unconfirmed" not in statuses:
            return ""
        return (
            "Some subgroups stand out when tested on their own. As the overall test does not "
            "reject, they are leads for another study, not findings."
        )
    if result.constant_effect and result.settings.ci_alpha == 0:
        return "With ci_alpha = 0, no claim is made about any single subgroup."
    where = " in the first split" if result.n_repeats > 1 else ""
    if "confirmed" not in statuses:
        text = f"No single subgroup is confirmed{where} once all of them are allowed for."
        if result.constant_effect:
            text += " Subgroups can differ from one another while each is near the overall effect."
        if "unadjusted" in statuses:
            text += " Those marked 'unadjusted' stand out only when tested on their own."
        return text
    claims = "; ".join(filter(None, map(_confirmed, result.parts))) or "see the table"
    return f"Confirmed{where}, allowing for all the subgroups tested: {claims}."


def _confirmed(part: Part) -> str:
    table, decimals = part.subgroups, effect_decimals(part)
    clauses = []
    for side in ("larger", "smaller"):
        found = ((table["status"] == "confirmed") & (table["direction"] == side)).to_numpy()
        # Nested subgroups repeat one another, so the widest speak for those inside them.
        widest = table[found & ~part.holds[found].any(axis=0)]
        named = widest.iloc[(-widest["deviate"].abs()).argsort(kind="stable")[:_MAX_NAMED]]
        names = [f'"{n}" ({fmt.number(e, decimals)})' for n, e in named["estimate"].items()]
        if others := int(found.sum()) - len(named):
            names.append(counted(others, "more subgroup") + " in the table")
        if names:
            clauses.append(f"{direction(part, side)} for {fmt.joined(names)}")
    if not clauses:
        return ""
    subject = "the effect"
    if part.constant_effect:
        subject = f"against {fmt.number(part.overall['estimate'], decimals)} overall, the effect"
    if part.half:
        subject = f"in half {part.half}, {subject}"
    return f"{subject} is {'; it is '.join(clauses)}"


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


def _sensitivity(result: Result) -> str:
    value, shown = result.sensitivity_value, shown_sensitivity(result)
    if math.isnan(value):
        return (
            "There is no sensitivity value, as the test does not reject even without hidden bias."
        )
    if math.isinf(value):
        return "The test still rejects at Γ = 1,000,000, the largest hidden bias that is tried."
    lead = "The overall test rejects" if result.reject else "The test does reject, but only"
    if value == 1:
        return f"{lead} with no hidden bias at all: the sensitivity value is Γ = 1."
    strength, delta = amplification(float(shown))
    named = any((part.subgroups["status"] == "confirmed").any() for part in result.parts)
    caution = " A claim about one subgroup may withstand less." if named else ""
    return (
        f"{lead} up to a hidden bias of Γ = {shown}, the sensitivity value. That is, for example, "
        "the bias from an unmeasured covariate that multiplies the odds of treatment by "
        f"{fmt.exact(strength)} and the odds of the higher outcome in a pair by "
        f"{fmt.exact(delta)}. A larger bias could explain the result.{caution}"
    )


def direction(part: Part, side: str) -> str:
    if part.constant_effect:
        return side
    return "positive" if side == "larger" else "negative"


def verdict(part: Part, row: Any) -> str:
    """A row of `Part.rows` in a few words."""
    if row.status in ("overall", "not_tested", "no_evidence"):
        return "" if row.status == "overall" else row.status.replace("_", " ")
    known = isinstance(row.direction, str)
    return f"{direction(part, row.direction) if known else 'departs'}, {row.status}"


def verdict_key(result: Result) -> list[str]:
    """What the verdicts in the tables mean; only those that occur."""
    used = " ".join(verdict(p, row) for p in result.parts for row in p.rows.itertuples())
    does, do = "has an effect", "have an effect"
    if result.constant_effect:
        does, do = "departs from a common effect", "depart from a common effect"
    if result.settings.alternative != "two-sided":
        do += " in the tested direction"
    overall = "the overall test, or that of its half," if result.halves else "the overall test"
    closed = " (closed testing)" if result.parts[0].closed is not None else ""
    key = {
        "confirmed": f"{does}, allowing for all the subgroups tested{closed}.",
        "unadjusted": "significant on its own, with no allowance for looking at the others.",
        "unconfirmed": f"significant on its own, but {overall} does not reject.",
        "departs": f"this subgroup, or one inside it, {does}.",
        "no evidence": f"not shown to {do}, which is not proof that it does not.",
        "not tested": "it has no sets, or ci_alpha is 0.",
    }
    words = used.replace(",", "").split()
    lines = [f"{k}: {v}" for k, v in key.items() if (k in used if " " in k else k in words)]
    if any(part.subgroups["sensitivity_value"].notna().any() for part in result.parts):
        lines.append("Up to Γ: the largest hidden bias at which the unadjusted test rejects.")
    return lines


def effect_decimals(part: Part) -> int:
    rows = part.rows
    return fmt.decimals_for(rows["ci_low"], rows["ci_high"], rows["estimate"])


def scores_name(result: Result) -> str:
    return _SCORES.get(result.test.scoring.name, f"M-scores, {result.test.scoring.name}")


def estimate_name(result: Result) -> str:
    names = {
        "wilcoxon": "Hodges-Lehmann estimate",
        "binary": "risk difference",
        "mean": "mean difference",
    }
    return names.get(result.test.scoring.kind, "M-estimate")


def about_effects(result: Result) -> str:
    text = f"Effects are {estimate_name(result)}s, treated minus control"
    if result.test.scoring.kind not in ("binary", "mean"):
        text += ": typical shifts, not means"
    text += ". Each interval is for its own subgroup, with no allowance for the others."
    if (gamma := result.settings.gamma) > 1:
        text += f" Intervals allow for Γ = {fmt.exact(gamma)}; estimates assume no bias."
    return text


def design(result: Result) -> str:
    """Which sets did what."""
    sets = counted(result.n_sets, "matched set")
    if result.halves:
        text = f"{sets} were split in half, and each half tested the other's tree."
        if result.n_repeats > 1:
            text += f" This was done {result.n_repeats} times; the first split is shown."
        return text
    tested = result.test.n_sets
    if result.parts[0].tree is None:
        return f"{sets}. The subgroups must have been chosen without looking at these outcomes."
    return f"{sets}: {result.n_sets - tested:,} for discovery and {tested:,} held out to test."


def listed(result: Result) -> dict[str, Any]:
    """The test's settings and scores, in the order of its arguments."""
    first = {"null": None, "alternative": None, "scores": result.test.scoring.name}
    return first | asdict(result.settings)


def facts(result: Result) -> list[str]:
    """The design, the settings and the seed."""
    omitted = {"scores"} if result.constant_effect else {"scores", "ci_alpha", "calibration"}
    settings = ", ".join(f"{k}={v}" for k, v in listed(result).items() if k not in omitted)
    seed = [] if result.seed is None else [f"Seed: {result.seed}."]
    return [design(result), f"Scores: {scores_name(result)}.", f"Test: {settings}.", *seed]


def analysis_notes(result: Result, context: Context) -> list[str]:
    """The notes that depend on the data and the settings alone."""
    notes = list(context.matcher.notes if context.matcher else ())
    for note in result.notes:
        # A half's note, such as that its p-value is 1, must not read as being about the whole.
        count, total = sum(note in half.notes for half in result.halves), len(result.halves)
        notes.append(f"In {count} of the {total} halves: {note}" if 0 < count < total else note)
    if any(test.calibration == "profile" for test in result.tests):
        notes.append(
            "The profile calibration of the overall test is effmod's own large-sample extension "
            "of the published method, checked by simulation."
        )
    if not result.constant_effect and not result.bare and result.parts[0].closed is None:
        notes.append(
            "Closed testing is left out, as it would be slow here or is not valid with these "
            "scores. Subgroups are confirmed against the overall critical value."
        )
    return list(dict.fromkeys(notes))


def notes(result: Result, context: Context) -> list[str]:
    return list(dict.fromkeys([*context.notes, *analysis_notes(result, context)]))
