"""The title, the facts of the analysis and its notes, in plain words."""

from dataclasses import asdict
from typing import Any

from effmod.data._errors import counted
from effmod.report._context import Context
from effmod.report._part import Part
from effmod.report._result import Result

_SCORES = {
    "wilcoxon": "Wilcoxon signed ranks",
    "huber": "Huber M-scores",
    "group_huber": "Huber M-scores scaled within cells (the group M-statistic)",
    "mean": "the outcomes themselves (the mean)",
    "binary": "the 0/1 outcomes",
    "residual": "the sets' residuals from the common effect",
}


def title(result: Result, context: Context) -> str:
    default = "Effect modification" if result.constant_effect else "Treatment effects by subgroup"
    return context.title or default


def scores_name(result: Result) -> str:
    return _SCORES.get(result.test.measure.scores, f"M-scores, {result.test.measure.scores}")


def verdict(row: Any, part: Part) -> str:
    """Whether a row of `Part.rows` has an effect."""
    untested = not row.n_sets or not part.is_tested(row.Index)
    return "not tested" if untested else "confirmed" if row.up_to >= 1 else "not confirmed"


def folded(part: Part) -> list[str]:
    """The line that stands for the splits that are not shown."""
    if not (count := len(part.test.comparisons) - len(part.shown_splits)):
        return []
    noun = "contrast" if part.tree is None else "split"
    more = " more" if len(part.shown_splits) else ""
    return [f"Not confirmed, and not shown: {count}{more} {noun}{'' if count == 1 else 's'}."]


def design(result: Result) -> str:
    """Which sets did what."""
    sets = counted(result.n_sets, "matched set")
    if result.halves:
        text = f"{sets} were split in half, and each half tested the other's tree."
        if result.n_repeats > 1:
            text += f" This was done {result.n_repeats} times; the first split is shown."
        return text
    if result.analysis == "tree":
        return f"{sets}, all used both to choose the splits and to test them."
    tested = result.test.n_sets
    if result.parts[0].tree is None:
        return f"{sets}. The subgroups must have been chosen without looking at these outcomes."
    return f"{sets}: {result.n_sets - tested:,} for discovery and {tested:,} held out to test."


def listed(result: Result) -> dict[str, Any]:
    """The test's settings and scores, in the order of its arguments."""
    first = {"null": None, "alternative": None, "scores": result.test.measure.scores}
    measure = result.test.measure
    last = {"effect": measure.effect, "horizon": getattr(measure, "horizon", None)}
    return first | asdict(result.settings) | last


def facts(result: Result) -> list[str]:
    """The design, the settings and the seed."""
    omitted = {"scores"}
    if not result.constant_effect or result.analysis == "tree":
        omitted |= {"ci_alpha", "calibration"}
    settings = ", ".join(
        f"{k}={v}" for k, v in listed(result).items() if k not in omitted and v is not None
    )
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
    if result.analysis == "tree":
        notes.append(
            "SubmaxTree is effmod's own large-sample method, checked by simulation. The same sets "
            "chose the splits and estimate them. Verdicts and a split's interval allow for the "
            "search; a subgroup's interval does not. Where a split was only just found, its size "
            "is likely overstated, and its cut point is rough."
        )
    measure, sets = result.test.measure, result.test.analysis.sets
    if measure.effect == "restricted_mean":
        notes.append(
            "The restricted mean assumes that censoring is unrelated to the treatment, the "
            "covariates and the outcome."
        )
    if (
        measure.effect not in ("difference", "ratio", "restricted_mean")
        and not sets.lone_treated.all()
    ):
        notes.append(
            "Some sets have several treated members, and this measure does not weight a set by "
            "their number. effect='difference' and effect='ratio' describe the treated."
        )
    return list(dict.fromkeys(notes))


def notes(result: Result, context: Context) -> list[str]:
    return list(dict.fromkeys([*context.notes, *analysis_notes(result, context)]))
