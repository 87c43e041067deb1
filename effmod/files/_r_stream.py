"""Walk R's serialization format, keeping the vectors and stepping over the rest.

A workspace may hold anything beside its tables, such as models with compiled functions, and
nothing states an object's size, so every type must be walked to find the next one.
"""

import bz2
import codecs
import gzip
import lzma
import re
import struct
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from effmod.data._errors import InputError

NA_INTEGER = -(2**31)

_SYMBOL, _PAIRS, _ENVIRONMENT, _CALL, _STRING, _BYTECODE = 1, 2, 4, 6, 9, 21
_POINTER, _WEAK_POINTER, _RAW, _S4, _COMPACT, _REFERENCE = 22, 23, 24, 25, 238, 255
_LINKED = {_PAIRS, _CALL, 3, 5, 17}  # also functions, promises and dots
_PRIMITIVES = {7, 8}
_LISTS = {16, 19, 20}  # of strings, of anything, of expressions
_NUMBERS = {10: "i4", 13: "i4", 14: "f8", 15: "c16"}
_LOGICAL = 10
_PACKAGES = {247, 248, 249}
_CONSTANTS = {241, 242, 250, 251, 252, 253, 254}  # NULL, and the fixed environments
_CODE_WITH_ATTRIBUTES, _CODE_SEEN, _CODE_SHARED = {239, 240}, 243, 244
_CODE = {_PAIRS, _CALL, _CODE_SEEN, _CODE_SHARED, *_CODE_WITH_ATTRIBUTES}
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1, _UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15

_UNPACK = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_HEADER = re.compile(rb"(RD[XAB][23]\r?\n)?([XAB])\r?\n")
_CUT_SHORT = "The file is damaged: it ends too soon, or fails its checksum. Save it again in R."


@dataclass
class Vector:
    """Numbers as an array, or a list. Text in an unknown encoding is left as bytes."""

    values: Any
    attributes: dict[Any, Any] = field(default_factory=dict)
    logical: bool = False


@dataclass
class Compact:
    """A vector that R stores as a recipe, such as 300:1."""

    recipe: str
    state: Any
    attributes: dict[Any, Any]


def unserialize(data: bytes, encoding: str | None) -> tuple[Any, bool]:
    """The file's object, and whether it is a workspace: a list of names and objects."""
    for mark, unpack in _UNPACK.items():
        if data.startswith(mark):
            try:
                data = unpack(data)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError):
                raise InputError(_CUT_SHORT) from None
    header = _HEADER.match(data)
    if header is None:
        raise ValueError("it has no R header")
    body = data[header.end() :]
    source = _Words(body) if header[2] == b"A" else _Bytes(body, ">" if header[2] == b"X" else "<")
    try:
        version, _, _ = source.numbers("i4", 3)
        native = source.string(source.integer()).decode() if version == 3 else None
        return _Walker(source, encoding or _codec(native)).item(), bool(header[1])
    except (EOFError, struct.error):
        raise InputError(_CUT_SHORT) from None


def _codec(native: str | None) -> str:
    try:
        return codecs.lookup(native or "utf-8").name
    except LookupError:
        return "utf-8"


class _Bytes:
    def __init__(self, data: bytes, order: str) -> None:
        self.data, self.order, self.at = data, order, 0
        self.unpack = struct.Struct(f"{order}i").unpack_from

    def integer(self) -> int:
        self.at += 4
        return self.unpack(self.data, self.at - 4)[0]

    def string(self, size: int) -> bytes:
        self.at += size
        if self.at > len(self.data):
            raise EOFError
        return self.data[self.at - size : self.at]

    def numbers(self, kind: str, n: int) -> np.ndarray:
        stored = np.dtype(self.order + kind)
        return np.frombuffer(self.string(n * stored.itemsize), stored).astype(kind)


class _Words:
    """What save(ascii = TRUE) writes: a value a line."""

    def __init__(self, data: bytes) -> None:
        self.lines = iter(data.splitlines())

    def word(self) -> bytes:
        word = next(self.lines, None)
        if word is None:
            raise EOFError
        return word

    def integer(self) -> int:
        word = self.word()
        return NA_INTEGER if word == b"NA" else int(word)

    def string(self, size: int) -> bytes:
        escaped = re.sub(rb"\\(.)", lambda m: b"?" if m[1] == b"?" else m[0], self.word())
        return escaped.decode("unicode_escape").encode("latin-1")

    def numbers(self, kind: str, n: int) -> np.ndarray:
        if kind == "i4":
            return np.array([self.integer() for _ in range(n)], kind)
        words = [self.word().decode() for _ in range(2 * n if kind == "c16" else n)]
        if kind == "u1":
            return np.array([int(word, 16) for word in words], kind)
        values = [
            np.nan if w == "NA" else float.fromhex(w) if "x" in w else float(w) for w in words
        ]
        return np.array(values, "f8").view(kind)


class _Walker:
    def __init__(self, source: _Bytes | _Words, encoding: str) -> None:
        self.source, self.encoding = source, encoding
        #: What later items may refer to by position. Only symbols are kept.
        self.seen: list[Any] = []

    def item(self, flags: int | None = None) -> Any:
        source = self.source
        flags = source.integer() if flags is None else flags
        kind = flags & 255
        if kind == _STRING:
            return self.text(flags)
        if kind in _CONSTANTS:
            return None
        if kind == _REFERENCE:
            return self.seen[(flags >> 8 or source.integer()) - 1]
        if kind == _SYMBOL:
            self.seen.append(self.item())
            return self.seen[-1]
        if kind in _LINKED:
            return self.pairs(flags)
        if kind == _COMPACT:
            description, state, attributes = self.item(), self.item(), self.item()
            return Compact(description[0][1], state, dict(attributes or ()))
        values: Any = None
        if kind in _LISTS:
            values = [self.item() for _ in range(source.integer())]
        elif kind in _NUMBERS or kind == _RAW:
            values = source.numbers(_NUMBERS.get(kind, "u1"), source.integer())
        else:
            self.skip(kind)
        attributes = self.item() if flags & _HAS_ATTRIBUTES else None
        return None if values is None else Vector(values, dict(attributes or ()), kind == _LOGICAL)

    def text(self, flags: int) -> str | bytes | None:
        size = self.source.integer()
        if size < 0:
            return None
        stored = self.source.string(size)
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding
        try:
            return stored.decode(encoding)
        except UnicodeDecodeError:
            return stored

    def pairs(self, flags: int) -> list[tuple[Any, Any]]:
        """A linked list as its names and values."""
        found = []
        while flags & 255 in _LINKED:
            if flags & _HAS_ATTRIBUTES:
                self.item()
            name = self.item() if flags & _HAS_TAG else None
            found.append((name, self.item()))
            flags = self.source.integer()
        last = self.item(flags)
        return found if last is None else [*found, (None, last)]

    def skip(self, kind: int) -> None:
        source, parts = self.source, 0
        if kind in (_ENVIRONMENT, _POINTER, _WEAK_POINTER, *_PACKAGES):
            self.seen.append(None)
        if kind == _ENVIRONMENT:
            source.integer()
            parts = 4
        elif kind in _PACKAGES:
            source.integer()
            parts = source.integer()
        elif kind == _POINTER:
            parts = 2
        elif kind in _PRIMITIVES:
            source.string(source.integer())
        elif kind == _BYTECODE:
            source.integer()
            self.skip_bytecode()
        elif kind not in (_WEAK_POINTER, _S4):
            raise ValueError(f"it holds an object of the unknown type {kind}")
        for _ in range(parts):
            self.item()

    def skip_bytecode(self) -> None:
        self.item()
        for _ in range(self.source.integer()):
            kind = self.source.integer()
            if kind == _BYTECODE:
                self.skip_bytecode()
            else:
                self.skip_code(kind)

    def skip_code(self, kind: int) -> None:
        source = self.source
        while kind in _CODE:
            if kind == _CODE_SEEN:
                source.integer()
                return
            if kind == _CODE_SHARED:
                _, kind = source.integer(), source.integer()
            if kind in _CODE_WITH_ATTRIBUTES:
                self.item()
            self.item()
            self.skip_code(source.integer())
            kind = source.integer()
        self.item()
