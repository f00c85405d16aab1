"""Files that look like one thing and are another, each beside the like of it that must still be read."""

import pytest

from midstream.model.errors import Refusal
from tests.formats.test_text_tables import batches, read


def refusal(text, **options):
    with pytest.raises(Refusal) as caught:
        read(text, **options)
    return caught.value.detail


@pytest.mark.parametrize("stray", ["/c?ids=1,2,3,4", "1,2,3,4", "a;2;3;4", "a|2|3|4"])
@pytest.mark.parametrize(("before", "after"), [(200, 0), (200, 5), (0, 5), (1, 0)])
@pytest.mark.parametrize(("header", "column"), [("", "3"), ("verb path ms\n", "3"), ("verb path ms\n", "ms")])
def test_a_stray_delimiter_does_not_make_a_log_a_table(stray, before, after, header, column):
    text = header + "GET /a 10\n" * before + f"GET {stray} 30\n" + "GET /a 10\n" * after
    assert read(text, column=column) == [10] * before + [30] + [10] * after


@pytest.mark.parametrize("stray", ["/c?ids=1,2,3,4", "1,2,3,4"])
def test_nor_does_one_in_the_first_line_of_a_slow_pipe(stray):
    found = batches([f"GET {stray} 30\n", None, "GET /a 10\n", None], "3")
    assert [value for rows in found for value in rows.values] == [30, 10]


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        ("GET /map?box=1,2,3,4 30\nGET /map?box=5,6,7,8 40\n", "3", [30, 40]),
        ("2026-12-20 10:05:31,250 125\n2026-12-20 10:05:32,101 340\n", "3", [125, 340]),
        ("10:05:31,250 125 a\n10:05:32,101 340 b,c\n10:05:33,101 210 d\n", "2", [125, 340, 210]),
        ("Dec 20 10:05:31,125\nDec 20 10:05:32,340\n", "2", [125, 340]),
        ("10:05:31,200 OK,12\n", "3", [12]),
        ("10:05:31,250 ms\n", "2", [250]),
        ("GET /c?id=1,30,200 OK\n", "2", [30]),
        ("Threads 10\nRamp 5\nLoops 3\nname,ms\nrun 7 a,1\n", "2", [1]),
        ("Run 5\na,1\nb,2\n", "2", [1, 2]),
        ("2 345\n1 234,5\n", "1", [2345, 1234.5]),
    ],
)
def test_spaces_or_commas(text, column, values):
    assert read(text, column=column) == values


def test_a_log_is_not_read_at_its_commas_unasked():
    assert "--column" in refusal("2026-12-20 10:05:31,250 125\n2026-12-20 10:05:32,101 340\n")
    assert "line 201; choose a column with --column" in refusal("GET /a 10\n" * 200 + "GET /c?ids=1,2 300\n")


def test_a_row_cut_short_does_not_make_a_table_a_log():
    assert "line 3" in refusal("Dec 20 10:05:31,125\nDec 20 10:05:32,340\nDec 20 10:0", column="2")
