"""The methods paragraph: an account, fit for a paper, of what was actually done."""

import re
from collections.abc import Iterator
from importlib.resources import files
from types import SimpleNamespace

from effmod._version import __version__
from effmod.data._errors import counted
from effmod.inference.claims._notes import JUMP_NOTE
from effmod.matching._matcher import MatchRecord
from effmod.report import _format as fmt
from effmod.report import _words as words
from effmod.report._context import Context
from effmod.report._part import Growth
from effmod.report._result import Result

_DISTANCES = {
    "mahalanobis": "Mahalanobis distance",
    "rank_mahalanobis": "rank-based Mahalanobis distance",
    "propensity": "difference in the logit of the propensity score",
}
_SCALES = {
    "closed": "the sets in the tested subgroups",
    "global": "all the tested sets",
    "interaction": "each cell",
    "group": "each cell",
}


def methods(result: Result, context: Context) -> tuple[str, list[list[str]]]:
    """The paragraph, with numbered citations, and the author, title and source of each."""
    text = " ".join([*_design(result), *_analysis(result), _software(result)])
    cited = list(dict.fromkeys(re.findall(r"\[@(\w+)\]", text)))
    for number, key in enumerate(cited, start=1):
        text = text.replace(f"[@{key}]", f"[{number}]")
    # Added last, as it holds the user's column names.
    if context.matcher is not None:
        text = f"{_matching(context.matcher)} {text}"
    listed = (files("effmod.report") / "_templates" / "references.tsv").read_text(encoding="utf-8")
    works = {key: work for key, *work in (line.split("\t") for line in listed.splitlines())}
    return text, [works[key] for key in cited]


def _matching(matcher: MatchRecord) -> str:
    settings = matcher.settings
    count = settings["n_controls"]
    limits = [f"exactly on {fmt.joined(settings['exact'])}"] if settings["exact"] else []
    for name, width in settings["caliper"].items():
        of = "the logit of the propensity score" if name == "propensity" else name
        limits.append(f"within {fmt.exact(width)} standard deviations on {of}")
    names = matcher.covariates
    return (
        "Treated subjects were matched without replacement to "
        f"{'one control' if count == 1 else f'up to {count} controls'} each"
        f"{', ' if limits else ''}{fmt.joined(limits)}. As many as possible were matched, with "
        f"the least total {_DISTANCES[settings['distance']]}"
        f"{'' if settings['is_optimal'] else ' over a graph of near neighbours'}"
        f"{f'; the covariates were {fmt.joined(names)}' if names else ''}."
    )


def _design(result: Result) -> Iterator[str]:
    noun = "pair" if result.all_pairs else "set"
    sets, tested = counted(result.n_sets, f"matched {noun}"), result.test.n_sets
    tree, growth = result.fits[0].tree, result.fits[0].growth
    if tree is None or growth is None:
        subgroups = counted(len(result.test.names), "subgroup")
        yield f"We tested {subgroups} in {sets}, taking the subgroups as given in advance."
        return
    if result.halves:
        yield (
            f"The {sets} were split at random into halves, and each half proposed a tree of "
            "subgroups for the other to test. This cross-fitting extends the "
            "sample splitting of Lee, Small and Dominici [@de_novo]."
        )
    else:
        how = f"by the splitter {growth.splitter}" if growth.splitter else "at random"
        yield (
            f"Following Lee, Small and Dominici [@de_novo], the {sets} were split {how} into "
            f"{result.n_sets - tested:,} to discover subgroups and {tested:,} to test them."
        )
    ways = dict.fromkeys(_discovery(fit.growth, noun) for fit in result.fits if fit.growth)
    yield f"The subgroups were the leaves and inner nodes of {', or of '.join(ways)}."
    if growth.n_candidates > 1:
        yield f"Of the trees from {growth.n_candidates} discoverers, the largest was kept."
    if not result.halves and not result.bare:
        leaves, count = tree.n_leaves, len(result.test.names)
        yield f"The tree had {leaves} leaves, which gave {count} subgroups."


def _discovery(growth: Growth, noun: str) -> str:
    found = SimpleNamespace(**growth.parameters)
    if growth.name is None:
        return f"a tree fixed beforehand, so the discovery {noun}s went unused"
    if growth.name not in ("CARTDiscoverer", "CausalTreeDiscoverer", "CATEDiscoverer"):
        return f"a tree from {growth.name}"
    target = f"treated-minus-control differences in the discovery {noun}s"
    target = f"the ranks of the {target}" if found.target == "rank" else f"the {target}"
    if growth.source:
        text = f"a tree distilled with EconML from a {growth.source} fitted to {target}"
    else:
        is_cart = growth.name == "CARTDiscoverer"
        text = "a regression tree [@cart]" if is_cart else "an honest causal tree [@causal_tree]"
        text += f" grown on {target}"
    text += f", with at most {found.max_leaves} leaves of at least "
    text += counted(found.min_sets_leaf, noun)
    if found.min_leaves < found.max_leaves:
        if growth.source:
            share = fmt.percent(found.min_gain)
            text += f", pruned to splits that explain {share} of the estimated effects' variance"
        else:
            text += f", pruned by {found.cv}-fold cross-validation"
        if found.min_leaves > 1:
            text += f" to no fewer than {found.min_leaves} leaves"
    if growth.inside:
        text += f", inside a {growth.inside} that was fitted on the discovery {noun}s alone"
    return text


def _analysis(result: Result) -> Iterator[str]:
    if result.bare:
        yield "No split was found, so no subgroup was tested."
    else:
        yield from _statistic(result)
        yield from _calibration(result)
        yield from _level(result)
        yield _claims(result)
    estimates = f"Effects are {words.estimate_name(result)}s, with "
    estimates += f"{fmt.percent(1 - result.test.settings.alpha)} confidence intervals by test "
    at = f" at Γ = {fmt.exact(result.settings.gamma)}" if result.settings.gamma > 1 else ""
    yield f"{estimates}inversion{at}, not adjusted for multiplicity."
    if not result.bare:
        yield from _bias(result)


def _statistic(result: Result) -> Iterator[str]:
    null = "no effect"
    if result.constant_effect:
        binary = result.test.scoring.kind == "binary"
        null = "a common risk difference τ" if binary else "a constant additive effect τ"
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
    yield f"The deviates used {_scores(result)}."


def _scores(result: Result) -> str:
    psi, pairs = result.test.scoring.psi, result.all_pairs
    cell = (
        "cell (the sets that are in the same subgroups)" if result.analysis == "submax" else "leaf"
    )
    if result.test.scoring.kind == "wilcoxon":
        return f"Wilcoxon signed ranks, ranked within each {cell}"
    if result.test.scoring.kind == "binary" and not result.constant_effect:
        return "McNemar's statistic" if pairs else "the Mantel-Haenszel statistic"
    if result.test.scoring.kind == "binary":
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


def _calibration(result: Result) -> Iterator[str]:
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


def _level(result: Result) -> Iterator[str]:
    if (repeats := result.n_repeats) == 1:
        yield "The smaller of the halves' two p-values was doubled."
    elif repeats:
        yield (
            f"The split was made {repeats} times, and the p-value of rank {repeats} among the "
            f"{2 * repeats}, from the smallest, was doubled; this holds under any dependence. "
            "Subgroups are reported for the first split."
        )
    each = f" ({fmt.exact(result.test.settings.alpha)} in each half)" if result.halves else ""
    yield f"The level was {fmt.exact(result.settings.alpha)}{each}."


def _claims(result: Result) -> str:
    if result.constant_effect and result.settings.ci_alpha == 0:
        return "No claims were made about single subgroups."
    ways = []
    for part in (part for part in result.parts if len(part.test.names)):
        if part.closed is not None:
            ways.append("closed testing [@closed] rejected no effect in it")
        elif result.constant_effect:
            ways.append(
                "its own deviate passed the critical value for all the subgroups, for a known τ, "
                f"at every τ in a {fmt.percent(1 - part.test.settings.ci_alpha)} "
                "confidence interval"
            )
        else:
            ways.append("its own deviate passed the critical value for all the subgroups")
    if not ways:
        return "The first split gave no subgroups."
    overall = "the overall test and that of its half" if result.halves else "the overall test"
    how = " or ".join(dict.fromkeys(ways))
    return f"A subgroup counted as confirmed if {overall} rejected, and {how}."


def _bias(result: Result) -> Iterator[str]:
    primary = "assumed no hidden bias (Γ = 1)"
    if result.settings.gamma > 1:
        primary = f"allowed for Γ = {fmt.exact(result.settings.gamma)}"
    separable = not result.all_pairs and not (
        result.test.scoring.kind == "binary" and result.constant_effect
    )
    yield (
        "Sensitivity to hidden bias was assessed by bounding the p-value when matched subjects' "
        "odds of treatment may differ by a factor of Γ [@sensitivity]"
        f"{', using the separable approximation [@separable]' if separable else ''}; the primary "
        f"analysis {primary}."
    )
    if 1 < result.sensitivity_value < float("inf"):
        yield "The largest Γ that still rejects was interpreted by amplification [@amplification]."


def _software(result: Result) -> str:
    seed = "" if result.seed is None else f", with the random seed {result.seed}"
    return f"The analysis used effmod {__version__}{seed}."
