"""The report's plots, as SVG with captions."""

import base64
import io
import math
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from effmod.report._context import Context
from effmod.report._part import Part
from effmod.report._result import Result
from effmod.report.plots._balance import draw_balance
from effmod.report.plots._bias import draw_amplification, draw_sensitivity
from effmod.report.plots._canvas import Canvas
from effmod.report.plots._profile import draw_profile
from effmod.report.plots._subgroups import draw_forest, draw_scores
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
    for part in parts:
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
    for part in parts if result.constant_effect else []:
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
    if part.tree is not None:
        caption = (
            "Shaded nodes with a heavy border are confirmed. A thin solid border marks a node that "
            "is significant only on its own. The others are dashed."
        )
        yield "The tree", caption, draw_tree(canvas, part)
    line, also = "no effect", ""
    if part.constant_effect:
        line, also = "the overall effect", " and for error in the overall effect"
    caption = (
        f"Filled squares are confirmed, and the dashed line marks {line}. An interval may miss "
        "that line without its subgroup being confirmed: the verdict also allows for the "
        f"other subgroups{also}."
    )
    yield "Effects by subgroup", caption, draw_forest(canvas, part)
    title = "Scores by subgroup"
    caption = "The median, quartiles and spread of the scores that the test adds up."
    if part.test.scoring.name == "wilcoxon":
        caption += " Ranks run up to the number of sets ranked together, so widths differ."
    elif part.test.scoring.name == "binary":
        title = "Discordant sets by subgroup"
        caption = "Sets in which the treated and the controls had the same event rate add nothing."
    yield title, caption, draw_scores(canvas, part)
