"""Keep spreadsheets from evaluating text in a CSV file, in a way that reading undoes."""

import re

from effmod.files._numbers import is_number

_RISKY = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")


def escape(entry: str) -> str:
    """Put an apostrophe before what could be a formula. Numbers stay as they are."""
    return f"'{entry}" if _RISKY.match(entry) and not is_number(entry) else entry


def unescape(entry: str) -> str:
    """The inverse of `escape`."""
    return entry[1:] if entry.startswith("'") and escape(entry[1:]) == entry else entry
