"""Keep spreadsheets from evaluating text in a CSV file, in a way that reading undoes."""

import re

from effmod.data._numbers import is_number

_RISKY = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


def escape(cell: str) -> str:
    """Put an apostrophe before what could be a formula. Numbers stay as they are."""
    return f"'{cell}" if _RISKY.match(cell) and not is_number(cell) else cell


def unescape(cell: str) -> str:
    """The inverse of `escape`."""
    return cell[1:] if cell.startswith("'") and escape(cell[1:]) == cell else cell
