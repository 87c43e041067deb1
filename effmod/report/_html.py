"""The report as an HTML document, and the summary as a fragment for a notebook."""

from functools import cache
from typing import TYPE_CHECKING, Any

from effmod.report import _format as fmt
from effmod.report import _words as words
from effmod.report._context import Context
from effmod.report._figures import figures
from effmod.report._methods import methods
from effmod.report._repeat import to_repeat
from effmod.report._results import Results
from effmod.report._tables import tables

if TYPE_CHECKING:
    from jinja2 import Environment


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


def _shared(results: Results, context: Context) -> dict[str, Any]:
    return {
        "title": words.title(results, context),
        "finding": words.finding(results, context),
        "tables": tables(results, context),
    }


def as_page(results: Results, context: Context) -> str:
    matching = list(context.matcher.notes_) if context.matcher else []
    paragraph, references = methods(results, context)
    page = _environment().get_template("page.html")
    return page.render(
        **_shared(results, context),
        design=words.design(results),
        notes=[note for note in words.notes(results, context) if note not in matching],
        matching=matching,
        figures=figures(results, context),
        methods=paragraph,
        references=references,
        to_repeat=to_repeat(results, context),
    )


def as_fragment(results: Results, context: Context) -> str:
    fragment = _environment().get_template("fragment.html")
    html = fragment.render(
        **_shared(results, context),
        facts=words.facts(results),
        notes=words.notes(results, context),
    )
    # Notebooks typeset what lies between dollar signs, but not across elements.
    return html.replace("$", "<span>$</span>")
