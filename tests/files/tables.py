"""The sample files, and plain views of a table that was read."""

from pathlib import Path

FILES = Path(__file__).parent / "samples"


def notes(frame):
    return " ".join(frame.attrs["notes"])


def as_lists(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")
