"""Hand the result over: the summary or JSON, the report, and the notes and warnings."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from effmod.cli._options import Options
from effmod.cli._terminal import reworded, say
from effmod.data._errors import InputError, of_kind, without_kind
from effmod.data._undeclared import UNDECLARED
from effmod.files._write import check_output, write_text
from effmod.report._format import printable
from effmod.report._summary import Summary
from effmod.result._result import result_of


@contextmanager
def caught_warnings() -> Iterator[list[str]]:
    """Gather the warnings' texts, each once. The list is filled when the block ends."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        # These are addressed to programmers.
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        yield texts
    texts += dict.fromkeys(str(warning.message) for warning in caught)


def check_report(asked: Options) -> None:
    if asked.report is not None:
        check_output(asked.report, asked.file or ())
        # Otherwise a slip such as --report data.csv would replace data.
        if Path(asked.report).suffix.lower() not in (".html", ".htm"):
            raise InputError(f"Cannot write the report {asked.report!r}: end its name in .html.")


def _as_options(text: str) -> str:
    """The summary, with its advice for Python as options. Tables and rules stay as they are."""
    text = re.sub(r"\b(effect|scores)='(\w+)'", r"--\1 \2", text)
    text = re.sub(r"subgroups_of='(\w+)'", r"--subgroups-of \1", text)
    text = re.sub(r"a(\s)baseline\sfrom\spredict_baseline,", r"--covariates\1to adjust for,", text)
    text = re.sub(r"Use\sadjust='auto'", "Drop --no-adjust", text)
    return re.sub(
        r"Pass(\s)a(\s)baseline(\s)from(\s)predict_baseline(\s\(which[^)]*\))?",
        r"Adjust\1for\2them\3with\4--covariates",
        text,
    )


def show(
    model: Any,
    asked: Options,
    notes: Sequence[str],
    warned: Sequence[str],
    about: Sequence[str] = (),
    **context: Any,
) -> None:
    """Write the report and print the result. `notes` say how the data were read."""
    notes = [reworded(note) for note in notes]
    # JSON omits how a file was read, but who the result describes belongs to it in any format.
    who = of_kind(notes, "unmatched", "left_out", "estimand")
    # The model was given only the usable ones of the unmatched, whom `notes` count in full.
    own = without_kind(result_of(model).notes, "unmatched")
    # The file shows more than the model saw, so its cautions come first. One of a kind will do.
    found = [*notes, *map(reworded, result_of(model).undeclared)]
    undeclared = tuple(note for kind in UNDECLARED for note in of_kind(found, kind)[:1])
    notes = without_kind(notes, *UNDECLARED)
    fitted = replace(result_of(model), notes=(*who, *about, *own), undeclared=undeclared)
    with caught_warnings() as later:
        summary = Summary(fitted, asked.gamma or None, full=asked.full)
        summary = summary.with_context(notes=notes, command=asked.command, **context)
        result = summary.to_json() if asked.json else _as_options(str(summary))
        if asked.report is not None:
            write_text(asked.report, summary.to_html(), asked.file or ())
    for note in dict.fromkeys(notes) if asked.json else ():
        say(f"Note: {printable(note)}", err=True)
    for warning in dict.fromkeys([*warned, *later]):
        if asked.json or warning not in fitted.notes:
            say(f"Warning: {printable(warning)}", err=True)
    say(result)
    if asked.report is not None:
        say(f"Wrote {asked.report}.", err=True)
