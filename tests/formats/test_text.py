import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from midstream.formats.text import reader
from midstream.formats.text.reader import TextReader
from midstream.model.errors import Refusal

CLEAN = "route,Zeit µs\n/pay,12.5\n/é,1900\n/pay,-0.25\n"
VALUES = [12.5, 1900, -0.25]


def read(data, chunk=7, **options):
    data = data.encode() if isinstance(data, str) else data
    text = TextReader(**options)
    batches = list(text.read(data[start : start + chunk] for start in range(0, len(data), chunk)))
    return np.concatenate([[], *batches]).tolist(), text.skipped


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian, no mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows code page and line ends": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "semicolons and thousands": "route;Zeit µs\n/pay;12,5\n/é;1.900\n/pay;\u22120,25\n",
    "Excel's hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "quotes": '"route","Zeit µs"\n"/a,b","12.5"\n"two\nlines","1,900"\n"/pay","-0.25"\n',
    "quoted decimal commas": 'route,Zeit µs\n/pay,"12,5"\n/é,"1\u00a0900"\n/pay,"-2,5E-01"\n',
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n,\n"),
    "a title": "Latency report, December\n\n".replace(",", ":") + CLEAN,
    "a title with the table's delimiters": "Latency report,\n,\n" + CLEAN,
    "comments": "# exported today\n" + CLEAN + "# end\n",
    "another case, and padding": "ROUTE , zeit  µS \n/pay , 12.5 \n/é , 1900 \n/pay , -0.25 \n",
    "a delimiter at each line's end": CLEAN.replace("\n", ",\n"),
    "two files joined": "\ufeffroute,Zeit µs\n/pay,12.5\n\ufeffroute,Zeit µs\n/é,1900\n/pay,-0.25\n",
    "one column": "Latency report\nZeit µs\n12.5\n1900\n-.25\n\n\n",
    "one column of decimal commas": "Zeit µs\n12,5\n1900\n-0,25\n",
}


@pytest.mark.parametrize("form", SAME)
@pytest.mark.parametrize("column", [None, "Zeit µs"])
def test_a_file_as_people_save_it_reads_as_the_clean_one(form, column):
    assert read(SAME[form], column=column) == (VALUES, 0)


@pytest.mark.parametrize(
    ("text", "options", "values", "skipped"),
    [
        ("", {}, [], 0),
        ("ms\n", {"column": "ms"}, [], 0),
        ("route,ms\n", {}, [], 0),
        ("id ms\n1 234\n", {"column": "ms"}, [234], 0),
        ("Latency, ms\n12,5\n", {"decimal": ","}, [12.5], 0),
        ("Latency, ms\n12,5\n", {"column": "latency, ms"}, [12.5], 0),
        ("host,ms\na,\nb,\n# old,9\n10.0.0.1,12\n", {}, [12], 2),
        (",0\n0,12.5\n", {"column": "2"}, [12.5], 0),
        ("host,5xx,2024\na,1,20\n", {"column": "2024"}, [20], 0),
        ("Results\n\nms\n1\n2\n", {}, [1, 2], 0),
        ("#note\n" * 400 + "a;ms\nx;1\n", {}, [1], 0),
        ("42", {}, [42], 0),
        ("1\n\n2\n\n", {}, [1, 2], 1),
        ("a,ms\nx,\ny,2\nz, \n", {}, [2], 2),
        ("1,10\n2,20\n", {"column": "2"}, [10, 20], 0),
        ("t,ms\n1,10\n2,20\n", {"column": "1"}, [1, 2], 0),
        ("1,234\n5,678\n", {"decimal": ","}, [1.234, 5.678], 0),
        ("1,234\n5,678\n", {"decimal": "."}, [1234, 5678], 0),
        ("ms\n1,234\n5.5\n", {}, [1234, 5.5], 0),
        ("1.234\n5.678\n", {}, [1.234, 5.678], 0),
        ("t   ms\n1  10\n2  20\n", {"column": "ms"}, [10, 20], 0),
        ("#,ms\n#1,10\n#2,20\n", {}, [10, 20], 0),
        ("a,время\nx,1\n".encode("cp1251"), {"column": "ВРЕМЯ", "encoding": "cp1251"}, [1], 0),
    ],
)
def test_small_files(text, options, values, skipped):
    assert read(text, **options) == (values, skipped)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("1,234\n", {}, ["line 1", "--decimal", "--column"]),
        ("ms\n1,234\n", {}, ["line 2", "1234 or 1.234", "--decimal"]),
        ('a,ms\nx,7\ny,"1,234"\n', {}, ["line 3", "--decimal"]),
        ("a;ms\nx;1.234\n", {}, ["line 2", "--decimal"]),
        ("ms\n1.5\n2,5\n", {}, ["line 3", "decimal mark"]),
        ("t,ms\n1,10\n", {}, ["line 2", "'t'", "'ms'", "--column"]),
        ("1,2,3\n", {}, ["line 1", "own line"]),
        ("fast\n", {}, ["line 1"]),
        ("host,ms,status\na,12 ms,200\n", {}, ["'ms'", "'status'"]),
        ("id,ms\n1,\n2,\n", {}, ["'id'", "'ms'"]),
        ("id ms\n1 234\n2 310\n", {}, ["line 2", "--decimal"]),
        ("# run 5\n1,20\n2,35\n", {}, ["line 2", "--decimal"]),
        ("host,ms\r\r\na,timeout\r\r\nb,12\r\r\n", {}, ["'timeout'"]),
        ("a,ms\nx,1\nAvg,1\nMax,1\n", {}, ["line 3", "summary"]),
        ("host,ms\na,12,5\n", {"column": "ms"}, ["line 2", "3 cells"]),
        ("[1,2,3]", {}, ["JSON"]),
        ("1 2 3\n", {}, ["line 1"]),
        ("t,ms\n1,10\n", {"column": "latency"}, ["'latency'", "'ms'"]),
        ("t,ms\n1,10\n", {"column": "3"}, ["no column"]),
        ("ms,ms\n1,10\n", {"column": "ms"}, ["line 1", "2 columns"]),
        ("ms\n1\nfast\n2\n", {}, ["line 3", "'fast'", "correct"]),
        ("ms\nfast\n1\n2\n", {}, ["line 2", "'fast'"]),
        ("N/A\n1\n2\n", {}, ["line 1", "'N/A'"]),
        ("a,ms\nx,fast\ny,2\n", {}, ["line 2", "'fast'"]),
        *[(f"1\n{bad}\n", {}, ["line 2"]) for bad in ("NaN", "inf", "1e999", "1_000", "0x10", "1-2", "10²", "#N/A")],
        ("a,ms\nx,1\ny,1,234\n", {}, ["line 3", "3 cells"]),
        ("a,ms,b\nx,1,y\nx,2,y\nx,3\n", {}, ["line 4", "2 cells"]),
        ('a,ms\nx,1\n"y,2\nz,3\n', {}, ["line 3", "quote"]),
        ("a,ms\nx,1\ny,2\nTotal,3\n", {}, ["line 4", "summary"]),
        (b"PK\x03\x04....", {}, ["workbook"]),
        ("1\n2\n".encode("utf-16")[:-1], {}, ["UTF-8"]),
        ("1\n", {"encoding": "zlib"}, ["zlib"]),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_line_and_a_remedy(text, options, words):
    with pytest.raises(Refusal) as caught:
        read(text, **options)
    assert [word for word in words if word not in caught.value.detail] == []


def test_a_decimal_mark_cannot_change_between_batches(monkeypatch):
    monkeypatch.setattr(reader, "BATCH", 2)
    assert read("ms\n1\n2\n3,5\n1.000\n")[0] == [1, 2, 3.5, 1000]
    with pytest.raises(Refusal, match="line 4"):
        read("ms\n1.000\n2\n3,5\n")


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(",;\t"))
def test_floats_come_back_as_they_were_written(values, delimiter):
    text = f"name{delimiter}value\n" + "".join(f"x{delimiter}{value!r}\n" for value in values)
    assert read(text, chunk=64, decimal=".")[0] == values


@given(st.text('01.,;\t" \n\r-eax#\0', max_size=40), st.sampled_from([None, "1", "2", "a"]))
def test_any_text_gives_values_or_a_refusal(text, column):
    try:
        values, _ = read(text, column=column)
    except Refusal:
        return
    assert np.isfinite(values).all()
