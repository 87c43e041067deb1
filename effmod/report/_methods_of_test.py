"""The sentences of the methods paragraph that describe the overall test."""

from collections.abc import Iterator

from effmod.inference.claims._notes import JUMP_NOTE
from effmod.inference.effects._shift import Shift
from effmod.report import _format as fmt
from effmod.report._result import Result
from effmod.report._scales import Scale

_SCALES = {
    "closed": "the sets in the tested subgroups",
    "global": "all the tested sets",
    "interaction": "each cell",
    "group": "each cell",
}
_RESIDUALS = {
    "difference": "the average treated-minus-control difference, weighted by its number of treated",
    "ratio": "the ratio of the treated mean to the control mean, weighted by its number of treated",
    "odds_ratio": "the odds ratio of Mantel and Haenszel [@mantel_haenszel]",
    "hazard_ratio": "the ratio of the treated-control couples in which the treated member was seen "
    "to fail first to those in which the control was, which for pairs is the stratified Cox "
    "estimate, and without proportional hazards is a win ratio",
    "restricted_mean": "the average difference in the jackknife pseudo-values [@pseudo] of the "
    "pooled Kaplan-Meier restricted mean, which assume that censoring is unrelated to the "
    "treatment and the covariates",
}


def statistic_sentences(result: Result) -> Iterator[str]:
    null = "no effect"
    if result.constant_effect:
        sharp = result.test.measure.effect == "shift" and result.test.measure.kind != "binary"
        null = (
            "a constant additive effect τ" if sharp else f"a common {Scale(result.parts[0]).name} τ"
        )
    greater, less = ("a larger", "a smaller")
    if not result.constant_effect:
        greater, less = ("a positive", "a negative")
    against = {"greater": f"{greater} effect", "less": f"{less} effect"}
    departure = against.get(result.settings.alternative, "a departure in either direction")
    minimised = ", minimised over τ [@de_novo]" if result.constant_effect else ""
    yield (
        f"The null hypothesis of {null} was tested against {departure} in some subgroup "
        "by the largest of the subgroups' standardised deviates (the submax method [@submax])"
        f"{minimised}, referred to their "
        "joint large-sample normal distribution."
    )
    yield scores_sentence(result)


def scores_sentence(result: Result) -> str:
    measure = result.test.measure
    if not isinstance(measure, Shift):
        floor = (
            ", and at least those of a pooled spread"
            if measure.sees_outliers and result.constant_effect
            else ""
        )
        return (
            f"Each set gave a residual from {_RESIDUALS[measure.effect]}. Residuals were weighted "
            f"for hidden bias as by Fogarty [@weak_null], so that effects may vary between people. "
            f"Variances were the larger of the empirical and the implied ones{floor}. Applying "
            "this to subgroups and to ratios is effmod's own extension."
        )
    if result.analysis == "tree":
        return "A set's score was Huber's [@m], averaged over its treated-control couples."
    between = ", with the variance between sets where that exceeded the permutation variance"
    return f"The deviates used {_scores(result, measure)}{between if measure.empirical else ''}."


def _scores(result: Result, measure: Shift) -> str:
    psi, pairs = measure.psi, result.all_pairs
    cell = (
        "cell (the sets that are in the same subgroups)" if result.analysis == "submax" else "leaf"
    )
    if result.test.measure.kind == "wilcoxon":
        return f"Wilcoxon signed ranks, ranked within each {cell}"
    if result.test.measure.kind == "binary" and not result.constant_effect:
        return "McNemar's statistic" if pairs else "the Mantel-Haenszel statistic"
    if result.test.measure.kind == "binary":
        how = "in closed form" if pairs else "by a conservative linear relaxation"
        return f"risk differences, with their worst-case moments [@binary] bounded {how}"
    if psi is None or psi.is_mean:
        return "the untransformed treated-minus-control differences"
    inner = f", inner trimming [@inner] at {fmt.exact(psi.inner)}" if psi.inner else ""
    trim = f"trimming at {fmt.exact(psi.trim)}" if psi.trim < float("inf") else "no outer trimming"
    text = (
        f"Huber-Maritz M-scores [@m] with {trim}{inner} and a scale equal to the "
        f"{fmt.exact(psi.quantile)} quantile of the absolute within-set differences in "
        f"{_SCALES[psi.scale].replace('cell', cell)}"
    )
    if psi.scale == "group":
        text += ", then multiplied by that scale (the group M-statistic [@group_m])"
    return text


def calibration_sentences(result: Result) -> Iterator[str]:
    if not result.constant_effect:
        return
    tests = [test for test in result.tests if len(test.names)]
    if any(note.startswith(JUMP_NOTE) for note in result.notes):
        yield (
            "As ties made the deviates jump, the critical value was raised to allow for a common "
            "effect inside the jump, which is effmod's own safeguard."
        )
    profiled = [test for test in tests if test.calibration == "profile"]
    if profiled:
        yield (
            "The minimum was taken over all τ, and the critical value allowed for it. This profile "
            "calibration is effmod's own large-sample extension of the published method, checked "
            "by simulation."
        )
    if directed := sum(test.analysis.raised is not None for test in profiled):
        where = "" if directed == len(profiled) else f" in {directed} of the halves"
        yield (
            f"In that overall test{where}, each subgroup was tested only in the direction seen in "
            "the other half."
        )
    if len(profiled) == len(tests):
        return
    lead = "The minimum was"
    if profiled:
        others = len(tests) - len(profiled)
        lead = f"In {others} of the halves that calibration did not apply, and the minimum was"
    if ci_alpha := result.test.settings.ci_alpha:
        yield (
            f"{lead} taken over a {fmt.percent(1 - ci_alpha)} confidence interval for τ, with the "
            f"critical value for a known τ and {fmt.exact(ci_alpha)} added to the p-value "
            "[@nuisance]."
        )
    else:
        yield f"{lead} taken over all τ, with the critical value for a known τ."
