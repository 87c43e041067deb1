"""Turn the bytes of a text file into UTF-8."""

import codecs
import re

from effmod.data._errors import InputError

OPTION = "--encoding (in Python, read_table(..., encoding=...))"
# UTF-32's marks begin with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = [f"cp{n}" for n in (*range(1250, 1259), 874, 932, 949, 950)] + ["gbk"]
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[^\x00-\x7fÀ-ÿŒœŠšŽž€£°µ²³§±ºª¿¡«»·–—‘’“”…\xa0]")
_SAMPLE = 1 << 20


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Recode a file, with LF line ends and no byte-order mark. A guess is put in `notes`."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked(data, notes)
    if encoding:
        data = _decode(data, encoding).lstrip("\ufeff").encode()
    if re.search(rb"[\x01-\x08\x0e-\x19]", data[:4096]):
        raise InputError(f"This is not a text table. Check its extension, or give {OPTION}.")
    if b"\0" in data:
        # Fixed-width exports pad with NUL, and the parser would cut an entry short at one.
        inside = re.search(rb'\0[^\0\s,;|"]', data)
        if inside:
            line = data.count(b"\n", 0, inside.start()) + 1
            raise InputError(f"Line {line} holds NUL bytes. Export it again, or give {OPTION}.")
        data = data.replace(b"\0", b"")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def decode_entries(entries: list, encoding: str | None, notes: list[str]) -> list:
    """Decode those of a list's entries that are bytes. A guess is put in `notes`."""
    undecoded = [entry for entry in entries if isinstance(entry, bytes)]
    if not undecoded:
        return entries
    encoding = encoding or _unmarked(b"\n".join(undecoded), notes) or "ascii"
    return [entry.decode(encoding) if isinstance(entry, bytes) else entry for entry in entries]


def check_encoding(encoding: str) -> None:
    try:
        b" ".decode(encoding, "ignore")
    except LookupError:
        raise InputError(
            f"{encoding!r} is not an encoding. Give {OPTION} a name such as utf-8 or cp1252."
        ) from None


def _decode(data: bytes, encoding: str) -> str:
    check_encoding(encoding)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not valid {encoding} (byte 0x{data[error.start]:02x}). "
            f"Save the file as UTF-8, or name its encoding with {OPTION}."
        ) from None


def _unmarked(data: bytes, notes: list[str]) -> str | None:
    """The encoding of a file with no byte-order mark; None for ASCII."""
    even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
    if abs(even - odd) > len(data[:2000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if data.isascii():
        return None
    text = data.decode(errors="replace")
    invalid = text.count("\ufffd") - data.count("\ufffd".encode())
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * invalid:
        return "utf-8"  # perhaps with stray bytes, which decoding then reports
    start = len(re.split(rb"[\x80-\xff]", data, maxsplit=1)[0])
    sample = data[max(start - 40, 0) : start + _SAMPLE]
    sample = b"\n".join(dict.fromkeys(re.findall(rb"[^\r\n,;\t]+", sample)))
    sample = b"\n".join(entry for entry in sample.split(b"\n") if not entry.isascii())
    encoding = _code_page(sample)
    example = sample.split(b"\n")[0].decode(encoding, "replace")[:40]
    notes.append(
        f"The file is not UTF-8; its encoding was taken to be {encoding}, which gives "
        f"{example!r}. If that is misspelled, name the encoding with {OPTION}."
    )
    return encoding


def _code_page(sample: bytes) -> str:
    # Detectors need more text than a few accented levels, so plain Western text is settled here.
    if not _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    if best is None:
        raise InputError(
            f"The file is not UTF-8, and its encoding is unclear. Name it with {OPTION}."
        )
    return best.encoding
