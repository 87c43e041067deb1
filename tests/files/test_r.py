import gzip
import lzma

import pytest

from effmod import InputError, read_table
from tests.files.tables import FILES, as_lists, notes

REGIONS = ["Zürich", "Genève", "Bern", None]
WINTER = "2020-01-01 23:30:00-05:00"
#: The data frame `kinds` of samples/make.R.
KINDS = {
    "down": [4, 3, 2, 1],
    "spelled": [10, None, 30, 40],
    "sorted": [1, 2.5, 3, 4],
    "marked": REGIONS,
    "unmarked": REGIONS,
    "quoted": ["why?", 'a\\b "c"', None, "x\ny"],
    "admit": [WINTER, None, "2020-06-30 00:30:00-04:00", WINTER],
    "far": ["9999-12-31", None, "1600-02-29", "2020-01-01"],
    "stay": [26, 1, 2, 3],
    "code": ["a", None, "b", "a"],
    "score": [1, None, None, 2],
    "long": ["9007199254740993", None, "1", "2"],
    "os.time": [5, 8, 2, 9],
    "os.status": [1, 0, 1, 1],
    "inner.a": [1, 2, 3, 4],
    "inner.b": [1, None, 0, 1],
    "drugs": ["a", "b, c", None, "1, 2"],
    "clock": ["2021-03-04 05:06:07+00:00", None, "1969-12-31 23:00:00+00:00", None],
}


@pytest.mark.parametrize("name", ["session.RData", "ascii.rda", "version2.rds"])
def test_every_kind_of_column_beside_every_kind_of_object(name):
    frame = read_table(FILES / name)
    assert as_lists(frame) == KINDS
    for told in ("taken to be cp1252", "number of hours", "columns os.time, os.status"):
        assert told in notes(frame)


def test_an_encoding_applies_only_to_unmarked_text():
    frame = read_table(FILES / "session.RData", encoding="cp1251")
    assert (frame["marked"][0], frame["unmarked"][0]) == ("Zürich", "Zьrich")
    with pytest.raises(InputError, match=r"cannot be decoded.*--encoding"):
        read_table(FILES / "session.RData", encoding="utf-8")
    with pytest.raises(InputError, match="not an encoding"):
        read_table(FILES / "session.RData", encoding="nonsense")


def test_a_matchit_object_gets_the_export_to_make():
    for name, sheet in (("matchit.rds", None), ("matchit.rda", "m")):
        with pytest.raises(InputError, match=r"matchit object.*saveRDS\(match.data\(m\)"):
            read_table(FILES / name, sheet=sheet)
    assert "matchit object was not read" in notes(read_table(FILES / "matchit.rda"))


def test_save_and_saverds_may_have_each_others_extension(read):
    assert read((FILES / "study.rda").read_bytes(), name="a.rds").shape == (8, 8)
    assert read((FILES / "study.rds").read_bytes(), name="a.RData").shape == (8, 8)


def test_a_workspace_cut_anywhere_is_damaged(read):
    whole = lzma.decompress((FILES / "session.RData").read_bytes())
    assert read(whole, name="a.rda").shape == (4, len(KINDS))
    for size in range(10, len(whole), len(whole) // 20):
        with pytest.raises(InputError, match="is damaged"):
            read(whole[:size], name="a.rda")


def test_compressed_text_is_not_called_damaged(read):
    with pytest.raises(InputError, match="no R header"):
        read(gzip.compress(b"a,b\n1,2\n"), name="a.rds")
