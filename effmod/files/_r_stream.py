"""Turn R's serialization, versions 2 and 3, into vectors and lists. Nothing is evaluated.

Each object opens with a word of flags: its type in the low byte, then bits that say what follows.
"""

import bz2
import gzip
import lzma
import re
import struct
import zlib
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from effmod.data._errors import InputError

NA_INTEGER = -(2**31)

_NULL, _SYMBOL, _ENVIRONMENT, _STRING, _LOGICAL, _STRINGS = 254, 1, 4, 9, 10, 16
_BYTE_CODE, _POINTER, _WEAK_POINTER, _S4, _COMPACT, _REFERENCE = 21, 22, 23, 25, 238, 255
_NUMBERS = {_LOGICAL: "i4", 13: "i4", 14: "f8", 15: "c16", 24: "u1"}
_LISTS = {19, 20}  # of any objects, and of expressions
_PAIRS = {2, 3, 5, 6, 17}  # pairlists, functions, promises, calls and `...`
_PRIMITIVES = {7, 8}  # R's own functions, stored by name
_NAMED_ENVIRONMENTS = {247, 248, 249}  # a hook's, a package's and a namespace
_BARE = {_NULL, 241, 242, 250, 251, 252, 253}  # also R's own environments, and its marks of absence
# Within byte code, the parts of a call have marks of their own.
_PLAIN_PARTS, _PARTS_WITH_ATTRIBUTES, _REPEATED_PART, _SHARED_PART = {2, 6}, {239, 240}, 243, 244
_HAS_ATTRIBUTES, _HAS_TAG, _IS_BYTES, _IS_LATIN1, _IS_UTF8 = (1 << n for n in (9, 10, 13, 14, 15))

_COMPRESSIONS = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_HEADER = re.compile(rb"(RD[ABX][23]\r?\n)?(A\r?\n(?=[23]\r?\n)|[BX]\n(?=[\0\2\3]))")
_ESCAPE = re.compile(rb"\\([0-7]{1,3}|.)")
_CONTROLS = dict(zip(b"abtnvfr", b"\a\b\t\n\v\f\r", strict=True))
_FAULTS = (EOFError, OSError, OverflowError, ValueError, lzma.LZMAError, struct.error, zlib.error)

#: The reading of one object. Each `yield` asks for the next object in the file.
_Steps = Generator[None, Any, Any]


@dataclass(eq=False)
class Vector:
    """An array of numbers, or a list of objects or of text: bytes if its encoding is unknown."""

    values: Any
    attributes: dict[str, Any] = field(default_factory=dict)
    logical: bool = False


@dataclass(eq=False)
class Compact:
    """A vector stored as the means to make it (ALTREP), such as the ends of 1:1e9."""

    recipe: str
    state: Any
    attributes: dict[str, Any]


def unserialize(data: bytes, encoding: str | None) -> tuple[Any, bool]:
    """The saved object, and whether it is a workspace, which is a pairlist of its objects.

    A pairlist comes as a list of (name, value), and a symbol as its name. NULL, and what cannot
    be a table's data (functions, calls, environments), comes as None.
    """
    try:
        for signature, compression in _COMPRESSIONS.items():
            if data.startswith(signature):
                data = compression.decompress(data)
        if header := _HEADER.match(data):
            form = _Text if header[2].startswith(b"A") else _Binary
            content = _Parser(form(data, header.end()), encoding).content()
            return (_by_name(content) if header[1] else content), bool(header[1])
    except _FAULTS as error:
        reason = "it ends too soon" if isinstance(error, EOFError | struct.error) else error
        raise InputError(
            f"The file is damaged ({str(reason)[:120]}). Copy it or save it again."
        ) from error
    # Not an InputError, so that the caller looks for what the file really is.
    raise ValueError("no R header")


def _by_name(pairs: Any) -> list[tuple[str, Any]]:
    if not isinstance(pairs, list | None) or any(not isinstance(n, str) for n, _ in pairs or ()):
        raise ValueError("a list of names is malformed")
    return pairs or []


class _Source:
    """A position among a file's bytes or lines."""

    def __init__(self, units: Any, position: int) -> None:
        self.units, self.position = units, position

    def held(self, count: int) -> int:
        """A stated count, once it is known that the file has room for so many."""
        if count < 0:
            raise ValueError("a length is negative")
        if count > len(self.units) - self.position:
            raise EOFError
        return count

    def take(self, count: int) -> Any:
        self.position += self.held(count)
        return self.units[self.position - count : self.position]


class _Binary(_Source):
    string = _Source.take

    def __init__(self, data: bytes, start: int) -> None:
        super().__init__(data, start)
        # The version, a small number, shows the byte order of the machine that wrote the file.
        self.order = "<" if data[start] else ">"
        self.unpack = struct.Struct(self.order + "i").unpack_from

    def integer(self) -> int:
        self.position += 4
        return self.unpack(self.units, self.position - 4)[0]

    def numbers(self, kind: str, count: int) -> np.ndarray:
        stored, start = np.dtype(self.order + kind), self.position
        self.position += self.held(count * stored.itemsize)
        return np.frombuffer(self.units, stored, count, start).astype(kind)


class _Text(_Source):
    """The form of ascii = TRUE: a line for each number or string."""

    def __init__(self, data: bytes, start: int) -> None:
        # A last line with no end may have lost digits.
        super().__init__(data[start : data.rfind(b"\n") + 1].splitlines(), 0)

    def integer(self) -> int:
        return int(self.take(1)[0])

    def string(self, size: int) -> bytes:
        text = _ESCAPE.sub(_unescaped, self.take(1)[0])
        if len(text) != size:
            raise ValueError("a string is not of its stated length")
        return text

    def numbers(self, kind: str, count: int) -> np.ndarray:
        if kind == "c16":
            return self.numbers("f8", 2 * count).view(kind)
        lines = np.array(self.take(count), dtype=object)
        if kind == "u1":
            return np.frombuffer(bytearray.fromhex(b"".join(lines).decode()), kind, count)
        lines[lines == b"NA"] = b"NaN" if kind == "f8" else b"%d" % NA_INTEGER
        if kind == "f8" and b"x" in (text := b" ".join(lines)):  # ascii = NA writes hexadecimal
            return np.fromiter(map(float.fromhex, text.decode().split()), kind, count)
        return lines.astype(kind)


def _unescaped(escape: re.Match[bytes]) -> bytes:
    code = escape[1]
    return bytes([int(code, 8) if code.isdigit() else _CONTROLS.get(code[0], code[0])])


class _Parser:
    def __init__(self, source: _Binary | _Text, encoding: str | None) -> None:
        self.source, self.integer = source, source.integer
        #: Symbols, environments and pointers are written once, and from then on by their number.
        self.seen: list[str | None] = []
        version, _writer, _oldest_reader = self.integer(), self.integer(), self.integer()
        if version not in (2, 3):
            raise ValueError(f"its version, {version}, is unknown")
        native = source.string(self.integer()).decode() if version == 3 else "ascii"
        self.unmarked = encoding or native

    def content(self) -> Any:
        # A stack, not recursion: a model's formula is nested as deep as it has terms.
        unfinished, value = [self.read()], None
        while unfinished:
            try:
                value = unfinished[-1].send(value)
                unfinished.append(self.read())
            except StopIteration as finished:
                unfinished.pop()
                value = finished.value
        if self.source.position < len(self.source.units):
            raise ValueError("more follows the saved object")
        return value

    def read(self, flags: int | None = None) -> _Steps:
        flags = self.integer() if flags is None else flags
        kind = flags & 0xFF
        if kind in _BARE:
            return None
        if kind in _PAIRS:
            pairs = yield from self.pairs(flags)
            return pairs if kind == 2 else None
        if kind in _NUMBERS or kind in _LISTS or kind == _STRINGS:
            return (yield from self.vector(flags))
        if kind == _REFERENCE:
            number = flags >> 8 & 0xFFFFFF or self.integer()
            if not 0 < number <= len(self.seen):
                raise ValueError("it refers to an object that it does not hold")
            return self.seen[number - 1]
        if kind == _SYMBOL:
            name = self.string(self.integer())
            self.seen.append(name.decode(errors="replace") if isinstance(name, bytes) else name)
            return self.seen[-1]
        if kind == _STRING:
            return self.string(flags)
        if kind == _COMPACT:
            maker, state, attributes = (yield), (yield), (yield)
            if not isinstance(maker, list):
                raise ValueError("a compact vector does not name its form")
            return Compact(str(maker[0][1]), state, dict(_by_name(attributes)))
        yield from self.pass_over(kind)
        if flags & _HAS_ATTRIBUTES:
            yield
        return None

    def pairs(self, flags: int) -> _Steps:
        pairs = []
        while flags & 0xFF in _PAIRS:
            if flags & _HAS_ATTRIBUTES:
                yield
            name = (yield) if flags & _HAS_TAG else None
            pairs.append((name, (yield)))
            flags = self.integer()
        if flags & 0xFF != _NULL:  # the chain ends in a value
            pairs.append((None, (yield from self.read(flags))))
        return pairs

    def vector(self, flags: int) -> _Steps:
        kind, length = flags & 0xFF, self.integer()
        if length == -1:  # a length of 2**31 or more follows, in two halves
            length = self.integer() << 32 | self.integer() & 0xFFFFFFFF
        self.source.held(length)
        values: Any = []
        if kind in _NUMBERS:
            values = self.source.numbers(_NUMBERS[kind], length)
        elif kind == _STRINGS:
            values = [self.string(self.integer()) for _ in range(length)]
        else:
            for _ in range(length):
                values.append((yield))
        attributes = (yield) if flags & _HAS_ATTRIBUTES else None
        return Vector(values, dict(_by_name(attributes)), kind == _LOGICAL)

    def string(self, flags: int) -> str | bytes | None:
        if flags & 0xFF != _STRING:
            raise ValueError("a string is missing")
        if (size := self.integer()) == -1:
            return None
        text = self.source.string(size)
        if text.isascii():
            return text.decode()
        if flags & _IS_BYTES:
            return text
        # R reads its "latin1" as Windows does, with the euro sign and curly quotes.
        marked = "utf-8" if flags & _IS_UTF8 else "cp1252" if flags & _IS_LATIN1 else None
        try:
            return text.decode(marked or self.unmarked)
        except (UnicodeError, LookupError):
            return text  # to be guessed or refused later, and only if a table holds it

    def pass_over(self, kind: int) -> _Steps:
        """Move past an object that holds no table, though later ones may refer to its symbols."""
        if kind in (_ENVIRONMENT, _POINTER, _WEAK_POINTER, *_NAMED_ENVIRONMENTS):
            self.seen.append(None)
        if kind == _ENVIRONMENT:
            self.integer()  # whether it is locked
            _parent, _variables, _hashed, _attributes = (yield), (yield), (yield), (yield)
        elif kind == _POINTER:
            _protected, _tag = (yield), (yield)
        elif kind in _NAMED_ENVIRONMENTS:
            self.integer()  # always 0
            yield from self.vector(_STRINGS)
        elif kind in _PRIMITIVES:
            self.source.string(self.integer())
        elif kind == _BYTE_CODE:
            yield from self.pass_over_byte_code()
        elif kind not in (_WEAK_POINTER, _S4):
            raise ValueError(f"an object has the unknown type {kind}")

    def pass_over_byte_code(self) -> _Steps:
        """Constants, and the head and tail of a call among them, each follow a mark: count them."""
        self.integer()  # how many parts of calls are shared
        mark, marks_left = _BYTE_CODE, 0
        while True:
            if mark == _SHARED_PART:
                _number, mark = self.integer(), self.integer()
            if mark in _PARTS_WITH_ATTRIBUTES:
                yield
            if mark == _REPEATED_PART:
                self.integer()
            else:
                yield  # the instructions, a part's tag, or an ordinary object
            if mark == _BYTE_CODE:
                marks_left += self.source.held(self.integer())
            elif mark in _PLAIN_PARTS or mark in _PARTS_WITH_ATTRIBUTES:
                marks_left += 2
            if not marks_left:
                return
            mark, marks_left = self.integer(), marks_left - 1
