"""Help that lists a command's options under headings, the common ones first."""

from collections.abc import Callable
from enum import Enum
from typing import Any

import click

Decorator = Callable[[Any], Any]


class Heading(Enum):
    """In the order of the help."""

    STUDY = "The study"
    RESULTS = "Results"
    DESIGNS = "Other designs"
    MATCHING = "Matching"
    TREE = "The tree"
    TEST = "The test"
    PEOPLE = "Who is left out"
    FILE = "Reading the file"
    OTHER = "Other options"

    def of(self, *options: Decorator) -> Decorator:
        """The options, listed under this heading. A heading may be added to many times."""

        def decorate(command: Any) -> Any:
            for option in together(*options)(lambda: None).__click_params__:
                option.heading = self
                vars(command).setdefault("__click_params__", []).append(option)
            return command

        return decorate


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


class Command(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [p for p in self.get_params(ctx) if isinstance(p, click.Option)]
        for heading in Heading:
            own = [p for p in options if getattr(p, "heading", Heading.OTHER) is heading]
            if records := [record for p in own if (record := p.get_help_record(ctx))]:
                with formatter.section(heading.value):
                    formatter.write_dl(records, col_max=24)
