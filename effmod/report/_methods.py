"""The methods paragraph: an account, fit for a paper, of what was actually done."""

import re
from collections.abc import Iterator
from typing import Any

from sklearn.pipeline import Pipeline

from effmod import __version__
from effmod.data._errors import counted
from effmod.discovery._cart import CARTDiscoverer
from effmod.discovery._cate import CATEDiscoverer
from effmod.discovery._causal_tree import CausalTreeDiscoverer
from effmod.discovery._split import HonestSplit
from effmod.inference._notes import JUMP_NOTE
from effmod.inference._reporting import details
from effmod.report import _format as fmt
from effmod.report import _words as words
from effmod.report._context import Context, grower, matching_settings
from effmod.report._references import WORKS
from effmod.report._results import Results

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


def methods(results: Results, context: Context) -> tuple[str, list[tuple[str, str, str]]]:
    """The paragraph, with numbered citations, and the author, title and source of each."""
    text = " ".join([*_design(results), *_analysis(results), _software(results)])
    cited = list(dict.fromkeys(re.findall(r"\[@(\w+)\]", text)))
    for number, key in enumerate(cited, start=1):
        text = text.replace(f"[@{key}]", f"[{number}]")
    # Added last, as it holds the user's column names.
    if context.matcher is not None:
        text = f"{_matching(context.matcher)} {text}"
    return text, [WORKS[key] for key in cited]


def _matching(matcher: Any) -> str:
    settings = matching_settings(matcher)
    count = settings["n_controls"]
    limits = [f"exactly on {fmt.joined(settings['exact'])}"] if settings["exact"] else []
    for name, width in settings["caliper"].items():
        of = "the logit of the propensity score" if name == "propensity" else name
        limits.append(f"within {fmt.exact(width)} standard deviations on {of}")
    names = list(getattr(matcher, "feature_names_in_", []))
    return (
        "Treated subjects were matched without replacement to "
        f"{'one control' if count == 1 else f'up to {count} controls'} each"
        f"{', ' if limits else ''}{fmt.joined(limits)}. As many as possible were matched, with "
        f"the least total {_DISTANCES[settings['distance']]}"
        f"{'' if settings['is_optimal'] else ' over a graph of near neighbours'}"
        f"{f'; the covariates were {fmt.joined(names)}' if names else ''}."
    )


def _design(results: Results) -> Iterator[str]:
    noun = "pair" if results.all_pairs else "set"
    sets, tested = counted(results.n_sets, f"matched {noun}"), results.test.n_sets_
    model = results.parts[0].model
    if results.analysis == "submax":
        subgroups = counted(len(results.test.deviates_), "subgroup")
        yield f"We tested {subgroups} in {sets}, taking the subgroups as given in advance."
        return
    if results.halves:
        yield (
            f"The {sets} were split at random into halves, and each half proposed a tree of "
            "subgroups for the other to test. This cross-fitting extends the "
            "sample splitting of Lee, Small and Dominici [@de_novo]."
        )
    else:
        at_random = model.splitter is None or isinstance(model.splitter, HonestSplit)
        how = "at random" if at_random else f"by the splitter {type(model.splitter).__name__}"
        yield (
            f"Following Lee, Small and Dominici [@de_novo], the {sets} were split {how} into "
            f"{results.n_sets - tested:,} to discover subgroups and {tested:,} to test them."
        )
    fits = results.halves or [model]
    ways = dict.fromkeys(_discovery(fit.discoverer_, noun) for fit in fits)
    yield f"The subgroups were the leaves and inner nodes of {', or of '.join(ways)}."
    if isinstance(model.discoverer, list | tuple) and len(model.discoverer) > 1:
        yield f"Of the trees from {len(model.discoverer)} discoverers, the largest was kept."
    if not results.halves and not results.bare:
        leaves, count = model.tree_.n_leaves, len(results.test.deviates_)
        yield f"The tree had {leaves} leaves, which gave {count} subgroups."


def _discovery(discoverer: Any, noun: str) -> str:
    found = grower(discoverer)
    if found is None:
        return f"a tree fixed beforehand, so the discovery {noun}s went unused"
    if type(found) not in (CARTDiscoverer, CausalTreeDiscoverer, CATEDiscoverer):
        return f"a tree from {type(found).__name__}"
    target = f"treated-minus-control differences in the discovery {noun}s"
    target = f"the ranks of the {target}" if found.target == "rank" else f"the {target}"
    if isinstance(found, CATEDiscoverer):
        source = "causal forest" if found.estimator is None else type(found.estimator).__name__
        text = f"a tree distilled with EconML from a {source} fitted to {target}"
    else:
        is_cart = isinstance(found, CARTDiscoverer)
        text = "a regression tree [@cart]" if is_cart else "an honest causal tree [@causal_tree]"
        text += f" grown on {target}"
    text += f", with at most {found.max_leaves} leaves of at least "
    text += counted(found.min_sets_leaf, noun)
    if found.min_leaves < found.max_leaves:
        if isinstance(found, CATEDiscoverer):
            share = fmt.percent(found.min_gain)
            text += f", pruned to splits that explain {share} of the estimated effects' variance"
        else:
            text += f", pruned by {found.cv}-fold cross-validation"
        if found.min_leaves > 1:
            text += f" to no fewer than {found.min_leaves} leaves"
    if found is not discoverer:
        inside = "pipeline" if isinstance(discoverer, Pipeline) else "search over its settings"
        text += f", inside a {inside} that was fitted on the discovery {noun}s alone"
    return text


def _analysis(results: Results) -> Iterator[str]:
    if results.bare:
        yield "No split was found, so no subgroup was tested."
    else:
        yield from _statistic(results)
        yield from _calibration(results)
        yield from _level(results)
        yield _claims(results)
    estimates = f"Effects are {words.estimate_name(results)}s, with "
    estimates += f"{fmt.percent(1 - results.test.alpha)} confidence intervals by test "
    at = f" at Γ = {fmt.exact(results.gamma)}" if results.gamma > 1 else ""
    yield f"{estimates}inversion{at}, not adjusted for multiplicity."
    if not results.bare:
        yield from _bias(results)


def _statistic(results: Results) -> Iterator[str]:
    null = "no effect"
    if results.constant_effect:
        binary = results.kind == "binary"
        null = "a common risk difference τ" if binary else "a constant additive effect τ"
    greater, less = ("a larger", "a smaller")
    if not results.constant_effect:
        greater, less = ("a positive", "a negative")
    against = {"greater": f"{greater} effect", "less": f"{less} effect"}
    yield (
        f"The null hypothesis of {null} was tested against "
        f"{against.get(results.alternative, 'a departure in either direction')} in some subgroup "
        "by the largest of the subgroups' standardised deviates (the submax method [@submax])"
        f"{', minimised over τ [@de_novo]' if results.constant_effect else ''}, referred to their "
        "joint large-sample normal distribution."
    )
    yield f"The deviates used {_scores(results)}."


def _scores(results: Results) -> str:
    psi, pairs = results.psi, results.all_pairs
    cell = (
        "cell (the sets that are in the same subgroups)" if results.analysis == "submax" else "leaf"
    )
    if results.kind == "wilcoxon":
        return f"Wilcoxon signed ranks, ranked within each {cell}"
    if results.kind == "binary" and not results.constant_effect:
        return "McNemar's statistic" if pairs else "the Mantel-Haenszel statistic"
    if results.kind == "binary":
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


def _calibration(results: Results) -> Iterator[str]:
    if not results.constant_effect:
        return
    tests = [test for test in results.tests if len(test.deviates_)]
    if any(note.startswith(JUMP_NOTE) for test in tests for note in test.notes_):
        yield (
            "As ties made the deviates jump, the critical value was raised to allow for a common "
            "effect inside the jump, which is effmod's own safeguard."
        )
    profiled = [test for test in tests if test.calibration_ == "profile"]
    if profiled:
        yield (
            "The minimum was taken over all τ, and the critical value allowed for it. This profile "
            "calibration is effmod's own large-sample extension of the published method, checked "
            "by simulation."
        )
    if directed := sum(details(test).raised is not None for test in profiled):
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
    if ci_alpha := results.test.ci_alpha:
        yield (
            f"{lead} taken over a {fmt.percent(1 - ci_alpha)} confidence interval for τ, with the "
            f"critical value for a known τ and {fmt.exact(ci_alpha)} added to the p-value "
            "[@nuisance]."
        )
    else:
        yield f"{lead} taken over all τ, with the critical value for a known τ."


def _level(results: Results) -> Iterator[str]:
    if (repeats := results.n_repeats) == 1:
        yield "The smaller of the halves' two p-values was doubled."
    elif repeats:
        yield (
            f"The split was made {repeats} times, and the p-value of rank {repeats} among the "
            f"{2 * repeats}, from the smallest, was doubled; this holds under any dependence. "
            "Subgroups are reported for the first split."
        )
    each = f" ({fmt.exact(results.test.alpha)} in each half)" if results.halves else ""
    yield f"The level was {fmt.exact(results.alpha)}{each}."


def _claims(results: Results) -> str:
    if results.constant_effect and results.ci_alpha == 0:
        return "No claims were made about single subgroups."
    ways = []
    for part in (part for part in results.parts if len(part.test.deviates_)):
        if part.closed is not None:
            ways.append("closed testing [@closed] rejected no effect in it")
        elif results.constant_effect:
            ways.append(
                "its own deviate passed the critical value for all the subgroups, for a known τ, "
                f"at every τ in a {fmt.percent(1 - part.test.ci_alpha)} confidence interval"
            )
        else:
            ways.append("its own deviate passed the critical value for all the subgroups")
    if not ways:
        return "The first split gave no subgroups."
    overall = "the overall test and that of its half" if results.halves else "the overall test"
    how = " or ".join(dict.fromkeys(ways))
    return f"A subgroup counted as confirmed if {overall} rejected, and {how}."


def _bias(results: Results) -> Iterator[str]:
    primary = "assumed no hidden bias (Γ = 1)"
    if results.gamma > 1:
        primary = f"allowed for Γ = {fmt.exact(results.gamma)}"
    separable = not results.all_pairs and not (results.kind == "binary" and results.constant_effect)
    yield (
        "Sensitivity to hidden bias was assessed by bounding the p-value when matched subjects' "
        "odds of treatment may differ by a factor of Γ [@sensitivity]"
        f"{', using the separable approximation [@separable]' if separable else ''}; the primary "
        f"analysis {primary}."
    )
    if 1 < results.sensitivity_value < float("inf"):
        yield "The largest Γ that still rejects was interpreted by amplification [@amplification]."


def _software(results: Results) -> str:
    seed = "" if results.seed is None else f", with the random seed {results.seed}"
    return f"The analysis used effmod {__version__}{seed}."
