"""The report's plots, as SVG with captions."""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from effmod.discovery._tested_tree import TestedTree
from effmod.report._context import Context
from effmod.report._part import Part
from effmod.report._result import Result
from effmod.report.plots._balance import draw_balance
from effmod.report.plots._bias import draw_amplification, draw_sensitivity
from effmod.report.plots._canvas import Canvas
from effmod.report.plots._forest import draw_forest
from effmod.report.plots._profile import draw_profile
from effmod.report.plots._scores import draw_scores, shows_discordance
from effmod.report.plots._survival import draw_survival
from effmod.report.plots._tree import draw_tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS_PER_INCH = 108
# Text stays text, so that the browser supplies any script that matplotlib's font lacks. The
# fixed salt makes the same analysis give the same bytes.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "effmod"}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


class Figure(NamedTuple):
    #: The name of the tables that it follows.
    section: str
    title: str
    caption: str
    #: SVG in base 64, and its width in pixels.
    data: str
    width: int


def figures(result: Result, context: Context) -> list[Figure]:
    from matplotlib import style

    found = []
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        for section, title, caption, ax in _drawn(result, context):
            figure, svg = ax.figure.figure, io.BytesIO()
            figure.savefig(svg, format="svg", metadata=_NO_METADATA)
            width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
            data = base64.b64encode(svg.getvalue()).decode()
            found.append(Figure(section, title, caption, data, width))
    return found


def _drawn(result: Result, context: Context) -> Iterator[tuple[str, str, str, "Axes"]]:
    canvas = Canvas(detached=True)
    parts = [part for part in result.parts if len(part.test.names)]
    for part in parts or result.parts[:1] * (result.analysis == "tree"):
        for title, caption, ax in _subgroups(canvas, part):
            yield "subgroups", title + _in_half(part), caption, ax
    if not result.bare:
        caption = "The test rejects where the curve is below the level."
        if result.sensitivity_value > 1:
            caption += " The sensitivity value is rounded down."
        yield "scan", "The p-value bound against Γ", caption, draw_sensitivity(canvas, result)
    if 1 < result.sensitivity_value < math.inf:
        caption = (
            "Each point on the curve is an unmeasured covariate that amounts to the sensitivity "
            "value. The test still rejects for those in the shaded area."
        )
        yield "scan", "Amplification", caption, draw_amplification(canvas, result)
    if isinstance(result.test, TestedTree) and not result.bare:
        caption = "The root is split on the covariate that is furthest past its critical value."
        yield (
            "scan",
            "The candidates at the root",
            caption,
            draw_profile(canvas, result, result.parts[0]),
        )
    for part in parts if result.constant_effect and result.analysis != "tree" else []:
        caption = (
            "The dot is the statistic: the least value over the range of τ that is searched, "
            "where the curve is bold. It is filled where it reaches the critical value."
        )
        title = "The largest deviate against τ" + _in_half(part)
        yield "scan", title, caption, draw_profile(canvas, result, part)
    if context.balance is not None:
        caption = "The dotted lines mark ±0.1, a common rule of thumb."
        yield "balance", "Covariate balance", caption, draw_balance(canvas, context.balance)


def _in_half(part: Part) -> str:
    return f", in half {part.half}" if part.half else ""


def _subgroups(canvas: Canvas, part: Part) -> Iterator[tuple[str, str, "Axes"]]:
    if part.tree is not None and len(part.shown) > 1:
        yield "The tree", "The two sides of a confirmed split are shaded.", draw_tree(canvas, part)
    caption = (
        "The two sides of a confirmed difference have filled squares. The dashed line marks the "
        "overall effect, and the thin one no effect."
    )
    yield "Effects by subgroup", caption, draw_forest(canvas, part)
    if part.test.given.events is not None:
        caption = (
            "Kaplan-Meier curves, not adjusted. A set's controls share the weight of its treated."
        )
        yield "Survival by treatment", caption, draw_survival(canvas, part)
    if part.test.names.empty:
        return
    title = "Scores by subgroup"
    caption = "The median, quartiles and spread of the scores that the test adds up."
    if part.test.measure.kind == "wilcoxon":
        caption += " Ranks run up to the number of sets ranked together, so widths differ."
    elif shows_discordance(part):
        title = "Discordant sets by subgroup"
        caption = "The other sets do not tell the treated from the controls."
    yield title, caption, draw_scores(canvas, part)
