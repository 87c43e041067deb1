import tracemalloc
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest
from openpyxl.styles import Font

from effmod import InputError, read_table
from tests.files.tables import FILES, as_lists, notes


@pytest.fixture
def workbook(tmp_path):
    def workbook(rows, merged=(), formats=(), edits=()):
        """`edits` replace XML, to give what other programs write."""
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for area in merged:
            book.active.merge_cells(area)
        for place, shown in dict(formats).items():
            book.active[place].number_format = shown
            book.active[place].font = Font(bold=True)
        book.save(path := tmp_path / "a.xlsx")
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, xml in parts.items():
                xml = xml.replace("<v></v>", "<v/>").replace(" />", "/>")
                for old, new in edits:
                    xml = xml.replace(old, new)
                archive.writestr(name, xml)
        return path

    return workbook


def test_a_multiindex_comes_back(tmp_path):
    frame = pd.DataFrame({"site": list("aaabb"), "pair": list("11233"), "y": [1.5, 2, 3, 4, 5]})
    frame.set_index(["site", "pair"]).to_excel(tmp_path / "a.xlsx")
    assert as_lists(read_table(tmp_path / "a.xlsx")) == as_lists(frame)


@pytest.mark.parametrize(
    ("top", "merged"),
    [
        ([["A title"], ["g", "a", "b"]], ["A1:C1"]),
        ([["g", "Scores"], [None, "a", "b"]], ["A1:A2", "B1:C1"]),
        ([["g", "a", "b"], []], ["A1:A2", "B1:B2", "C1:C2"]),
    ],
)
def test_merged_headings_and_values(workbook, top, merged):
    rows = [*top, ["x", 1], [None, 2, 3], [None, 4, 5]]
    frame = read_table(workbook(rows, [*merged, "A3:A4", "B3:C3"]))
    assert as_lists(frame) == {"g": ["x", "x", None], "a": [1, 2, 4], "b": [1, 3, 5]}


def test_merging_adds_no_rows_or_columns(workbook):
    rows = [["a", None, "b"], [1, None, 2], [], [3, None, 4]]
    frame = read_table(workbook(rows, ["A1:B1", "A2:B3", "C2:C3", "A4:B9"]))
    assert as_lists(frame) == {"a": [1, 3], "b": [2, 4]}


def test_a_name_merged_over_two_columns_is_a_repeated_name(workbook):
    with pytest.raises(InputError, match="more than one column named 'y'"):
        read_table(workbook([["z", "x", "y"], [1, 1, 2, 3], [0, 1, 4, 5]], ["C1:D1"]))


FORMULAS = [["y", "x"], [1, 5], [2, "=A3"], [3, "=A4"]]
AS_TEXT = [('<c r="B3">', '<c r="B3" t="str">'), ('<c r="B4">', '<c r="B4" t="str">')]
SAVED = [(' fullCalcOnLoad="1"', "")]


@pytest.mark.parametrize(
    "edits", [[], SAVED, [("<v/>", "<v>0</v>")], AS_TEXT, [*SAVED, *AS_TEXT, ("<v/>", "")]]
)
def test_an_uncalculated_formula_is_refused_where_it_is_wanted(workbook, edits):
    path = workbook(FORMULAS, edits=edits)
    for raw in (False, True):
        with pytest.raises(InputError, match=r"'x' has, in row 3, a formula .* save it"):
            read_table(path, raw=raw)
    assert as_lists(read_table(path, columns=["y"])) == {"y": [1, 2, 3]}


@pytest.mark.parametrize(
    ("edits", "result"),
    [([("<v/>", "<v>7</v>")], 7), ([*SAVED, ("<v/>", "<v>0</v>")], 0), ([*SAVED, *AS_TEXT], None)],
)
def test_a_calculated_formula_gives_its_result(workbook, edits, result):
    assert as_lists(read_table(workbook(FORMULAS, edits=edits)))["x"] == [5, result, result]


def test_an_uncalculated_name_is_refused_but_not_a_title(workbook):
    with pytest.raises(InputError, match="name in row 1 is a formula"):
        read_table(workbook([["y", '="x"'], [1, 2]]))
    assert list(read_table(workbook([["=TODAY()"], ["y", "x"], [1, 2]]))) == ["y", "x"]


def test_formatted_blanks_take_no_memory(workbook):
    rows = [["y", "x"], *([i, 1] for i in range(100))]
    path = workbook(rows, formats={"A5000": "0", **{f"XFD{i}": "0" for i in range(1, 100)}})
    tracemalloc.start()
    frame = read_table(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert frame.shape == (100, 2)
    assert peak < 8 * 100 * 16_384  # less than the filled rows alone, at their full width


@pytest.mark.parametrize("shown", ["[h]:mm", "h:mm", "hh:mm:ss AM/PM"])
def test_durations_pass_24_hours(workbook, shown):
    path = workbook([["t", "y"], [2 / 24, 1], [26 / 24, 2]], formats={"A2": shown, "A3": shown})
    assert read_table(path)["t"].tolist() == ["02:00:00", "26:00:00"]


def test_a_date_shown_as_a_time_stays_a_date(workbook):
    path = workbook([["t", "y"], [datetime(2020, 1, 2, 3), 1]], formats={"A2": "h:mm"})
    assert read_table(path)["t"].tolist() == ["2020-01-02 03:00:00"]


def test_the_old_format_follows_the_same_rules():
    frame = read_table(FILES / "layout.xls")
    assert as_lists(frame) == {
        "site": ["east"] * 3,
        "stay": ["02:00:00", "26:00:00", "50:00:00"],
        "day": ["2020-01-01", "2020-01-02", "2020-01-03"],
        "dose": [2, None, 4],
    }
    assert "row 4, was read as missing. It may be a formula" in notes(frame)
