"""The report as an HTML document, and the summary as a fragment for a notebook."""

import platform
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from effmod._version import __version__
from effmod.report import _answer as answer
from effmod.report import _format as fmt
from effmod.report import _words as words
from effmod.report._format import Context
from effmod.report._methods import methods
from effmod.report._tables import tables
from effmod.report._words import finding
from effmod.report.plots._figures import figures
from effmod.result._fit import Fit
from effmod.result._result import Result

if TYPE_CHECKING:
    from jinja2 import Environment


_PACKAGES = ["numpy", "scipy", "pandas", "scikit-learn", "matplotlib"]


@cache
def _environment() -> "Environment":
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader("effmod.report", "_templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["printable"] = fmt.printable
    return environment


def to_repeat(result: Result, context: Context) -> dict[str, str]:
    packages = list(_PACKAGES)
    if any(fit.origin and fit.origin.source for fit in result.reported):
        packages.append("econml")
    versions = [f"{name} {version(name)}" for name in packages]
    facts = {
        "Command": context.command,
        "Matching": None if context.matcher is None else context.matcher.code,
        "Estimator": result.code,
        "Seed": None if result.seed is None else str(result.seed),
        "Versions": ", ".join(
            [f"effmod {__version__}", f"Python {platform.python_version()}", *versions]
        ),
    }
    return {name: text for name, text in facts.items() if text}


def _shared(result: Result, context: Context) -> dict[str, Any]:
    return {
        "title": words.title(result, context),
        "finding": finding(result, context),
        "tables": tables(result, context),
    }


def as_page(result: Result, context: Context) -> str:
    matching = list(context.matcher.notes) if context.matcher else []
    paragraph, references = methods(result, context)
    page = _environment().get_template("page.html")
    return page.render(
        **_shared(result, context),
        design=words.design(result),
        notes=[note for note in words.notes(result, context) if note not in matching],
        matching=matching,
        figures=figures(result, context),
        methods=paragraph,
        references=references,
        to_repeat=to_repeat(result, context),
    )


def answer_fragment(result: Result, context: Context, whole: Fit, n_treated: int) -> str:
    """The short answer, for a notebook."""
    (title, second), (above, below) = (
        answer.heading(context, whole),
        answer.finding(result, context, whole),
    )
    cautions = [f"Caution: {text}" for text in answer.answer_cautions(result, context)]
    html = (
        _environment()
        .get_template("fragment.html")
        .render(
            title=title,
            finding=[second, above],
            tables=[answer.table(result, context, whole)],
            facts=[below, *cautions, answer.design(result, context, whole, n_treated)],
            notes=[],
        )
    )
    return html.replace("$", "<span>$</span>")


def as_fragment(result: Result, context: Context) -> str:
    fragment = _environment().get_template("fragment.html")
    html = fragment.render(
        **_shared(result, context),
        facts=[" ".join(words.facts(result))],
        notes=words.notes(result, context),
    )
    # Notebooks typeset what lies between dollar signs, but not across elements.
    return html.replace("$", "<span>$</span>")
