"""Files that look like one thing and are another, each beside the like of it that must still be read."""

import pytest

from midstream.model.errors import Refusal
from tests.formats.test_text_tables import batches, read


def refusal(text, **options):
    with pytest.raises(Refusal) as caught:
        read(text, **options)
    return caught.value.detail


@pytest.mark.parametrize("stray", ["/c?ids=1,2,3,4", "1,2,3,4", "a;2;3;4", "a|2|3|4"])
@pytest.mark.parametrize(("before", "after"), [(200, 0), (200, 5), (0, 5), (2, 0)])
@pytest.mark.parametrize(("header", "column"), [("", "3"), ("verb path ms\n", "3"), ("verb path ms\n", "ms")])
def test_a_stray_delimiter_does_not_make_a_log_a_table(stray, before, after, header, column):
    text = header + "GET /a 10\n" * before + f"GET {stray} 30\n" + "GET /a 10\n" * after
    assert read(text, column=column) == [10] * before + [30] + [10] * after


@pytest.mark.parametrize("stray", ["/c?ids=1,2,3,4", "1,2,3,4"])
def test_nor_does_one_in_the_first_line_of_a_slow_pipe(stray):
    found = batches([f"GET {stray} 30\n", None, "GET /a 10\n", None, "GET /a 10\n"], "3")
    assert [value for rows in found for value in rows.values] == [30, 10, 10]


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
        ("Run 5\na\t1\n", "2", [1]),
        ("Run 5\n2026-12-20 10:05:31,125\n", "2", [125]),
        ("2 345\n1 234,5\n", "1", [2345, 1234.5]),
    ],
)
def test_spaces_or_commas(text, column, values):
    assert read(text, column=column) == values


def test_a_log_is_not_read_at_its_commas_unasked():
    assert "--column" in refusal("2026-12-20 10:05:31,250 125\n2026-12-20 10:05:32,101 340\n")
    assert "line 201; choose a column with --column" in refusal("GET /a 10\n" * 200 + "GET /c?ids=1,2 300\n")


def test_a_title_that_may_be_a_line_of_a_log_is_refused():
    text = "Run 5\na,30,Chrome 120\nb,40,Chrome 120\n"
    assert "line 1 may be a title" in refusal(text, column="2")
    assert read(text.replace("5\n", "5\nid,ms,agent\n"), column="ms") == [30, 40]
    assert read("verb ms\na 5\na,30,b 120\nb,40,c 120\n", column="ms") == [5, 120, 120]


def test_a_row_cut_short_does_not_make_a_table_a_log():
    assert "line 3" in refusal("Dec 20 10:05:31,125\nDec 20 10:05:32,340\nDec 20 10:0", column="2")


@pytest.mark.parametrize(
    "text",
    [
        "timestamp_ms,duration\n1797760000000,00:00:01.250\n1797760001000,00:00:02.500\n",
        "timeStamp (ms),result\n1797760000000,ok\n",
        "timeout_ms,duration\n5000,00:00:01.250\n",
        "timeout_ms,time\n5000,00:00:01.250\n",
        "delay,elapsed\n1,~12\n2,~15\n3,~19\n",
        "delay,Response Time\n5,1m2s\n",
        "runtime,nodes\n01:02:03,4\n02:00:00,8\n01:30:00,2\n",
        "run,x\n1,12 Zehntel\n2,15 Zehntel\n",
        "run,x\n1,fast\n2,slow\n3,slow\n",
    ],
)
def test_a_column_is_not_chosen_for_being_the_only_readable_one(text):
    assert "--column" in refusal(text)


@pytest.mark.parametrize(
    "cell", ["12.5 ms ± 1.2 ms", "12 ± 1", "12ms (cached)", "1h30", "1-02:03:04", "250мс", "250 Millisekunden"]
)
@pytest.mark.parametrize("runs", [(1, 2, 3), (4711, 4720)])
def test_a_duration_that_cannot_be_read_is_still_a_rival(cell, runs):
    assert "2 ('x') may all hold numbers" in refusal("run,x\n" + "".join(f"{run},{cell}\n" for run in runs))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a,1\nb,2\nc,3\n", [1, 2, 3]),
        ("ms,host\n1,a\n2,b\n3,c\n", [1, 2, 3]),
        ("day,from,n\n2026-12-20,10.0.0.1,1\n2026-12-21,10.0.0.2,2\n", [1, 2]),
        ("ms,time,size,value\n12,10:05:31,1.5 GiB,high\n", [12]),
        ("runtime,time\nnodejs20,12\n", [12]),
        ("end_to_end_ms,time\n12,10:05:31\n", [12]),
        ("3号线,7\n", [7]),
        ("trace,n\n3fa9-12d4,7\n5s9xk,3\n", [7, 3]),
    ],
)
def test_the_only_column_of_measurements_is_still_chosen(text, values):
    assert read(text) == values


@pytest.mark.parametrize(
    "text", ["name\tms\trate\na\t1.234\t0,5\nb\t987\t0,25\n", 'name,ms,rate\na,1.234,"0,5"\nb,987,"0,25"\n']
)
def test_a_decimal_comma_in_another_column_casts_doubt_on_a_point(text):
    assert "line 2: '1.234' may be 1.234 or 1234" in refusal(text, column="ms")
    assert read(text, column="ms", decimal=",") == [1234, 987]
    assert read(text.replace("987", "9.5"), column="ms") == [1.234, 9.5]


def test_a_number_to_skip_is_not_read_with_the_wrong_mark():
    assert read("name;ms\na;1\nb;1.000\nc;2,5\n", skip=["1.000"]) == [1, 2.5]
    assert read("name;ms\na;1\nb;1000\nc;2,5\n", skip=["1.000"], decimal=",") == [1, 2.5]


def test_percentiles_may_name_columns():
    assert read("Type,Name,Count,Median,50%,99%\nGET,/a,10,5,5,9\nGET,/b,20,7,7,11\n", column="4") == [5, 7]
    assert "line 1" in refusal("a,50%,fast\nb,60%,12\n", column="3")
    assert "line 1" in refusal("a,50%\nb,12\n", column="2")


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("op,unit,duration\na,ms,12\nb,s,1.5\n", None),
        ("took,op,Time Unit\n0,a,\n12,b,ms\n1.5,c,s\n", None),
        ("size,unit\n12,KB\n1.5,MB\n", None),
        ("a,12,ms\nb,1.5,s\n", None),
        ('{"duration":12,"unit":"ms"}\n{"duration":1.5,"unit":"s"}\n', "duration"),
        ('{"d":{"took":12,"unit":"ms"}}\n{"d":{"took":1.5,"unit":"s"}}\n', "d.took"),
        ("a 12 ms.\nb 1.5 s.\n", "2"),
    ],
)
def test_mixed_units_are_refused_wherever_they_stand(text, column):
    assert "do not belong together" in refusal(text, column=column)


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("unit,took\nnginx.service,1\nssh.service,2\n", "took"),
        ("size,unit,took_ms\n5,KB,1\n7,MB,2\n", "took_ms"),
        ("size,unit,took\n5,KB,1\n7,MB,2\n", "took"),
        ("limit_unit,took\ns,1\nms,2\n", "took"),
        ("a,1,us\nb,2,de\n", "2"),
        ("a 1 s 20 ms\nb 2 s 30 ms\n", "2"),
        ("op total first\na 1ms 20us\nb 2ms 30us\n", "2"),
    ],
)
def test_the_units_of_something_else_may_differ(text, column):
    assert read(text, column=column) == [1, 2]


@pytest.mark.parametrize("duration", ["1min 2s", "1 min 2 s", "0 days 00:00:01.25"])
@pytest.mark.parametrize("column", ["2", "3"])
def test_a_duration_that_spaces_split_is_refused(duration, column):
    assert "put quotes around" in refusal(f"a {duration}\n", column=column)
    assert read(f'a "{duration}"\n', column="2") in ([62_000], [1250])


HISTORY = "Type,Name,ms\n" + "GET,/a,10\nGET,/b,20\n,Aggregated,15\n" * 2


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (HISTORY, 4),
        ("name,ms\na,1\nb,2\nTotal,3\n" * 2, 4),
        ("name,ms\nTotal,3\na,1\nb,2\n", 2),
        ("name,ms\na,1\nb,2\nTotal,3\np95,2\n", 4),
        ("name,ms\na,1\nb,2\nAverage,1.5\np95,2\n", 4),
        ("name,ms\np1,1\np2,2\nAverage,1.5\n", 4),
        ("name,ms\na,1\nb,2\nTotal (2),3\n", 4),
        ("name,ms\n" + "a,1\n" * 4000 + "SUBTOTAL:,4000\nb,1\n", 4002),
        ("name,ms\nTotal,1\n" + "\n" * 4000 + "b,1\n", 2),
    ],
    ids=lambda given: str(given)[-30:],
)
def test_a_total_is_refused_wherever_it_stands(text, line):
    with pytest.raises(Refusal, match=f"line {line}: .* summary.*--where"):
        list(batches(text))  # A character at a time, so that the word is cut.


def test_a_total_is_read_where_it_is_a_label():
    assert read(HISTORY, where=[("Type", "GET")]) == [10, 20] * 2
    assert read(HISTORY, where=[("Name", "/a"), ("Name", "Aggregated")]) == [10, 15] * 2
    assert read(HISTORY, labels=["Name"]) == [10, 20, 15] * 2
    assert read("op,kind,ms\na,total,1\ntotal_time,total,2\n/total,total,3\n") == [1, 2, 3]


def test_a_pause_holds_back_only_what_may_be_a_summary():
    chunks = ["op,ms\nselect,5\ninsert,7\ncount,9\n", None, None, "select,6\n", None]
    assert [rows.lines for rows in batches(chunks)] == [[2, 3], [4, 5]]


def test_a_field_may_come_late_in_a_slow_pipe_but_must_come():
    found = batches(['{"ms":1}\n', None, '{"ms":2,"err":"x"}\n'], "ms", labels=["err"])
    assert [rows.labels for rows in found] == [[("",)], [("x",)]]
    with pytest.raises(Refusal, match="no field 'err'"):
        list(batches(['{"ms":1}\n', None, '{"ms":2}\n'], "ms", labels=["err"]))


@pytest.mark.parametrize("title", ["", "Run 5\n", "Latency\n"])
def test_a_time_of_day_and_a_value_are_not_taken_for_one_duration(title):
    text = title + "10:05:10,716\n10:05:11,650\n"
    assert "one number or several columns" in refusal(text)
    assert (read(text, column="2"), read(text, decimal=",")) == ([716, 650], [36_310_716, 36_311_650])
    assert read("took\n00:00:01,250\n10:05:11,650\n") == [1250, 36_311_650]


@pytest.mark.parametrize("name", ["timestamp", "ts", "started_at"])
def test_a_clock_that_is_named_as_one_is_no_rival(name):
    assert read(f"host,{name},rt\na,10:05:10,5\nb,10:05:11,9\n") == [5, 9]
    assert "--column" in refusal("name,time,bib\na,2:05:10,5\nb,2:05:11,9\n")
