"""Tell, from the lengths of a text file's entries, which columns floats hold without loss.

Parsing straight to floats is several times quicker than making a string of each entry, but it
forgets spellings that matter: 007, 1.10 beside 1.1, and 1.234 for a thousand. An entry's value and
its length together show whether it had one of those.
"""

import numpy as np
import pandas as pd

from effmod._threads import in_threads
from effmod.data._types import Bools, Floats, Ints

#: The length given to an entry that is this long or longer, or that may have an exponent.
UNCLEAR = 255
_BLOCK = 1 << 18
_MANY = 10_000
_QUOTE, _LINE_END = b'"\n'
_POWERS = 10.0 ** np.arange(1, 16)


def entry_lengths(data: bytes, offset: int, separator: str, width: int) -> np.ndarray | None:
    """The lengths without quotes, a row for each column.

    None unless every row has `width` entries and every quotation mark is in its usual place.
    """
    spans = []
    while offset < len(data):
        end = data.find(b"\n", offset + _BLOCK) + 1 or len(data)
        quotes = np.count_nonzero(np.frombuffer(data, np.uint8, end - offset, offset) == _QUOTE)
        while quotes % 2 and end < len(data):  # the line ended within an entry
            start, end = end, data.find(b"\n", end) + 1 or len(data)
            quotes += data.count(b'"', start, end)
        spans.append(slice(offset, offset := end))

    def of(span: slice) -> np.ndarray | None:
        return _block_lengths(data[span].removesuffix(b"\n") + b"\n", ord(separator), width)

    blocks = [one.T for one in in_threads(of, spans, len(data) // 100) if one is not None]
    return np.ascontiguousarray(np.hstack(blocks)) if spans and len(blocks) == len(spans) else None


def _block_lengths(block: bytes, separator: int, width: int) -> np.ndarray | None:
    text = np.frombuffer(block, np.uint8)
    ending = (text == separator) | (text == _LINE_END)
    quoted = b'"' in block
    ends = _ends_outside_quotes(text, ending) if quoted else np.flatnonzero(ending)
    if ends is None:
        return None
    last = text.take(ends) == _LINE_END
    if np.count_nonzero(last) * width != len(ends) or not last[width - 1 :: width].all():
        return None
    lengths = ends.astype(np.int32)
    lengths[1:] -= lengths[:-1] + 1
    if quoted:
        lengths -= 2 * (text[ends - 1] == _QUOTE).view(np.uint8)
    marks = np.flatnonzero((text[1:] | 32 == ord("e")) & (text[:-1] <= ord("9")))
    lengths[np.searchsorted(ends, marks + 1)] = UNCLEAR
    return np.minimum(lengths, UNCLEAR).astype(np.uint8).reshape(-1, width)


def _ends_outside_quotes(text: np.ndarray, ending: Bools) -> Ints | None:
    quote = text == _QUOTE
    edge, quotes = ending | quote, np.flatnonzero(quote)
    opening, closing = quotes[::2], quotes[1::2]
    if len(quotes) % 2 or not (edge[opening - 1].all() and edge[closing + 1].all()):
        return None
    marks = np.flatnonzero(edge)
    is_quote = quote[marks]
    return marks[~(is_quote | np.logical_xor.accumulate(is_quote))]


def plain_integers(values: Floats, lengths: np.ndarray, exponents: bool) -> bool:
    """Whether each value was written as its digits or, if allowed, as R writes 1e+05."""
    present = ~np.isnan(values)
    if not present.all():
        values, lengths = values[present], lengths[present]
    sizes = np.abs(values)
    if sizes.max(initial=0) >= _POWERS[-1] or (values != np.rint(values)).any():
        return False
    other = _whole_digits(sizes) + np.signbit(values) != lengths
    return not other.any() or (exponents and bool((lengths[other] == UNCLEAR).all()))


def one_spelling_each(values: Floats, lengths: np.ndarray) -> bool:
    """Whether equal values were written alike, or are no labels anyway for having a minus."""
    if (values < 0).any():
        return True
    if len(values) > _MANY and lengths.max() <= 12:
        # A value that needs all the decimals that any entry has can be written in one way only.
        decimals = (lengths.astype(np.int8) - _whole_digits(values) - 1).max()
        rest, _ = np.modf(values * 10.0 ** max(decimals - 1, 0) + 0.05)
        shorter = np.flatnonzero(rest < 0.1)
        values, lengths = values[shorter], lengths[shorter]
    codes, distinct = pd.factorize(values)
    seen = np.empty(len(distinct) + 1, np.uint8)
    seen[codes] = lengths
    return bool(((seen[codes] == lengths) | (codes < 0)).all())


def _whole_digits(sizes: Floats) -> np.ndarray:
    digits = np.ones(len(sizes), np.int8)
    for power in _POWERS[: _POWERS.searchsorted(np.fmax.reduce(sizes, initial=0), "right")]:
        digits += sizes >= power
    return digits
