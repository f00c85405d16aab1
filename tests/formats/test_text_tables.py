"""Durations, logs, JSON lines, and the choice of columns and rows."""

import json
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midstream.formats.text.reader import Choices, TextReader
from midstream.model.errors import Refusal

K6 = """metric_name,timestamp,metric_value,name,error
http_reqs,1797755662,1.000000,/a,
http_req_duration,1797755662,16.500000,/a,
data_received,1797755662,187.000000,,
http_req_duration,1797755663,2.250000,/b,
"""
K6_JSON = """{"type":"Metric","data":{"name":"http_reqs","thresholds":[]},"metric":"http_reqs"}
{"metric":"http_reqs","data":{"time":"2026-12-20T08:34:22.190763861Z","value":1,"tags":{"name":"/a"}}}
{"metric":"http_req_duration","data":{"time":"2026-12-20T09:34:22.1+01:00","value":16.5,"tags":{"name":"/a"}}}
{"metric":"http_req_duration","data":{"time":"2026-12-20T08:34:23Z","value":2.25,"tags":null}}
"""
LOCUST = "Type,Name,Median Response Time\nGET,/a,12\nGET,/b,30\n,Aggregated,14\n"


def log(*agents):
    line = '10.0.0.1 - - [20/Dec/2026:09:34:22 +0100] "GET /a?b=1,2 HTTP/1.1" 200 612 "-" "{}" 0.{}25\n'
    return "".join(line.format(agent, at) for at, agent in enumerate(agents))


def batches(chunks, column=None, most=1000, decimal=None, **choices):
    reader = TextReader(column, decimal, None, Choices(**choices))
    return reader.rows((chunk and chunk.encode() for chunk in chunks), most)


def read(text, **options):
    return [value for rows in batches([text], **options) for value in rows.values.tolist()]


@pytest.mark.parametrize(
    ("cell", "milliseconds"),
    [
        *[("12.5 ms", 12.5), ("1.1s", 1100), ("1m2.5s", 62500), ("1h 2min", 3720000), ("-1m30s", -90000)],
        *[("250µs", 0.25), ("250 us", 0.25), ("7ns", 7e-6), ("1e-3s", 1), ("2 Seconds", 2000), ("12,5 ms", 12.5)],
        *[("00:00:01.250", 1250), ("100:00:00", 3.6e8), ("1:02.5", 62500), ("00:00:00.0012345", 1.2345)],
        *[("0 days 00:00:01.250000", 1250), ("PT1M2.5S", 62500), ("1,234.5 ms", 1234.5), ("1\u00a0s", 1000)],
    ],
)
def test_a_duration_is_converted(cell, milliseconds):
    assert read(f"a\ttime\nx\t{cell}\n", column="time") == [milliseconds]
    assert read(f"time\n{cell}\n", column="time", unit="us") == [pytest.approx(1000 * milliseconds)]


@given(st.timedeltas(timedelta(0), timedelta(1000)))
def test_durations_come_back_as_python_wrote_them(length):
    assert read(f'a,b\nx,"{length}"\n', column="b", unit="us") == [length // timedelta(microseconds=1)]


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ("12 ms\n1.5 s\n0\n", {}, [12, 1500, 0]),
        ("500ms\n2\n3m\n", {"unit": "s"}, [0.5, 2, 180]),
        ("id,duration\n1,00:00:01.250\n2,00:00:02.500\n", {"column": "duration"}, [1250, 2500]),
        ("host,took\na,00:00:01.250\n", {}, [1250]),
        ("10:05:31\t12.5\n", {}, [12.5]),
        ("day,at,n\n20.12.2026,10:05:31,7\n", {}, [7]),
        ("n,op,ms\n1,get,2\n2,count,3\n", {"column": "ms"}, [2, 3]),
        ('# run 5\n{"a":1}\n', {"column": "a"}, [1]),
        ("time,ms\n00:05:31,12.5\n", {}, [12.5]),
        ("day,class,answer,from,n\n2026-12-20,5xx,200 OK,10.0.0.1,7\n", {}, [7]),
        ("t,code,ms\n1797755662,200,7\n", {"time": "t", "labels": ["code"]}, [7]),
        (K6, {"column": "metric_value", "where": [("metric_name", "http_req_duration")]}, [16.5, 2.25]),
        (K6, {"column": "3", "where": [("1", "http_reqs"), ("1", "data_received"), ("Name", "")]}, [187]),
        (K6, {"column": "3", "labels": ["metric_name"]}, [1, 16.5, 187, 2.25]),
        (K6_JSON, {"column": "data.value", "where": [("metric", "http_req_duration")]}, [16.5, 2.25]),
        ("metric,ms\nlogin,1\nlogout,2\n", {}, [1, 2]),
        (log("Mozilla/5.0 (X11; Linux x86_64)", "curl/8"), {"column": "11"}, [0.025, 0.125]),
        (log("A (KHTML, like Gecko)", r"say \"hi\" | 3; 4"), {"column": "11"}, [0.025, 0.125]),
        (log("Mozilla/5.0 (Android; 14; Mobile)"), {"column": "11"}, [0.025]),
        ('path ms agent\n/a 12 "A (X11; Linux)"\n/b 7 "B (X11; Linux)"\n', {"column": "ms"}, [12, 7]),
        ("2026-12-20 10:05:31,250 INFO 12.5\n", {"column": "4"}, [12.5]),
        ('{"latency":1200000,"code":200}\n{"latency":1400000,"code":200}', {"column": "latency"}, [1.2e6, 1.4e6]),
        ('{"a.b":{"c":"1.5s"},"ok":true}\n{"a.b":{"c":9}}', {"column": "a.b.c", "where": [("ok", "true")]}, [1500]),
        ('{"a":1}\n' * 400 + '{"b":2}', {"column": "b"}, [2]),
        (LOCUST, {"where": [("Type", "GET")]}, [12, 30]),
        (LOCUST, {"where": [("Name", "Aggregated")]}, [14]),
        ("ms\n-\n1\n N/A\n-1.000\n2\n", {"skip": ["-", "N/A", "-1"]}, [1, 2]),
    ],
)
def test_tables(text, options, values):
    assert read(text, **options) == values


@pytest.mark.parametrize(
    "cell", ["00:00:01.250", "01:10:00", "1:02", "1m2s", "1.5 GiB", "12 req/s", "~12", "$3", "PT2S", "1.00:00:01"]
)
@pytest.mark.parametrize("header", ["n,x\n", ""])
def test_a_row_number_never_wins_because_its_neighbour_is_hard_to_read(header, cell):
    with pytest.raises(Refusal, match="--column"):
        read(f"{header}1,{cell}\n2,{cell}\n".replace(",", "\t"))


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("id,duration\n1,00:00:01.250\n2,00:00:02.500\n3,00:00:00.900\n", {}, ["'id'", "'duration'"]),
        ("n,latency\n1,slow\n", {}, ["'latency'", "--column"]),
        ("requestId,result\n1,slow\n", {}, ["'requestId'", "--column"]),
        ("12 ms\n15\n", {}, ["line 2", "--unit"]),
        ("5m\n30s\n", {}, ["line 1", "minutes"]),
        ("cpu\n250m\n", {}, ["line 2", "minutes"]),
        ("ms\n1,234 ms\n", {}, ["line 2", "--decimal"]),
        *[
            (f"1s\n{bad}\n", {}, ["line 2"])
            for bad in ("1:02", "1s2m", "0:61:00", "1e308h", "3 kb", "-1 days +23:59:59")
        ],
        ("a 12 ms\nb 1.5 s\n", {"column": "2"}, ["line 2", "'ms'", "'s'"]),
        ("took,unit\n12,ms\n1.5,s\n", {}, ["line 3", "'unit'"]),
        (K6, {"column": "metric_value"}, ["line 3", "--where 'metric_name=http_req_duration'"]),
        (K6, {"column": "metric_value", "where": [("name", "/a")]}, ["line 3", "--where"]),
        (K6, {"column": "3", "where": [("metric_name", "duration")]}, ["no row", "'http_req_duration'"]),
        (K6, {"column": "3", "labels": ["label"]}, ["no column 'label'", "'name'"]),
        (K6_JSON, {}, ["--column", "'data.value'"]),
        (K6_JSON, {"column": "data.value"}, ["line 3", "--where"]),
        (K6_JSON, {"column": "value"}, ["no field 'value'", "'data.value'"]),
        (K6_JSON, {"column": "data.value", "labels": ["metric", "name"]}, ["no field 'name'"]),
        (K6_JSON, {"column": "data"}, ["line 1", "an object"]),
        ('{"a":1}\nstarting\n', {"column": "a"}, ["line 2", "JSON"]),
        ('{"a":1}\n{"a":' + "[" * 5000, {"column": "a"}, ["line 2", "JSON"]),
        ('{"a":"1,5"}\n{"a":1.234}', {"column": "a"}, ["line 1", "comma"]),
        ('{"a":1.234}', {"column": "a", "decimal": ","}, ["--decimal"]),
        *[(f'{{"a":{bad}}}', {"column": "a"}, ["line 1", "--skip"]) for bad in ("true", "NaN", "1e999")],
        (LOCUST, {}, ["line 4", "summary"]),
        ("n,name,ms\n1,a,2\n2,TOTAL,2\n", {"column": "ms"}, ["line 3", "summary"]),
        ("t,ms\n2026-12-20 10:00:00,1\n", {"time": "t"}, ["line 2", "zone"]),
        *[
            (f"t,ms\n{bad},1\n", {"time": "t"}, ["line 2", "no time"])
            for bad in ("", "12.5", "1.79776E+12", "20261220", "20261220100531", "12/20/2026 10:00")
        ],
    ],
    ids=lambda given: str(given)[:40],
)
def test_what_is_in_doubt_is_refused(text, options, words):
    with pytest.raises(Refusal) as caught:
        read(text, **options)
    assert [word for word in words if word not in caught.value.detail] == []


@pytest.mark.parametrize(
    "time",
    [
        *["1797755662.25", "1797755662250", "1797755662250999", "1797755662250999999", "1.79775566225e9"],
        *["2026-12-20T08:34:22.250999999Z", "2026-12-20 09:34:22.25+0100", "2026-12-20 08:34:22.25 UTC"],
    ],
)
def test_each_spelling_of_a_time(time):
    (rows,) = batches([f"t,ms\n{time},1\n"], time="t")
    assert rows.times == [1797755662250]


def test_labels_and_times_stay_with_their_values():
    where = [("metric", "http_req_duration")]
    (rows,) = batches([K6_JSON], "data.value", where=where, labels=["data.tags.name"], time="data.time")
    assert (rows.lines, rows.labels, rows.times) == ([3, 4], [("/a",), ("",)], [1797755662100, 1797755663000])
    (rows,) = batches([log("a", "b; c")], "11", labels=["10"], time="4", skip=["0.0250"])
    assert (rows.lines, rows.labels, rows.times) == ([2], [("b; c",)], [1797755662000])


@given(st.lists(st.tuples(st.floats(allow_nan=False, allow_infinity=False), st.text()), min_size=1))
def test_json_lines_come_back_as_they_were_written(records):
    text = "".join(json.dumps({"a": {"b": value}, "c": label}) + "\n" for value, label in records)
    found = batches([text], "a.b", most=2, labels=["c"])
    pairs = [pair for rows in found for pair in zip(rows.values, rows.labels, strict=True)]
    assert pairs == [(value, (label.strip(),)) for value, label in records]


def test_a_label_in_a_code_page_is_not_guessed():
    data, choices = ["a,ms\nвход,1\n".encode("cp1251")], Choices(labels=["a"])
    with pytest.raises(Refusal, match=r"line 2.*--encoding"):
        list(TextReader(choices=choices).rows(data, 9))
    assert next(TextReader(encoding="cp1251", choices=choices).rows(data, 9)).labels == [("вход",)]


def test_a_pause_gives_the_rows_so_far_and_changes_none():
    chunks = ["Report\n\n", None, "a,ms\n", None, "x,1\ny,2", None, '5\n"two\n', None, 'lines",3\n', None, "z,4"]
    found = [(rows.lines, rows.values.tolist()) for rows in batches(chunks)]
    assert found == [([4], [1]), ([5, 7], [25, 3]), ([8], [4])]


@pytest.mark.parametrize(
    ("chunks", "most"), [(["a,ms\nx,1\n", None, "Total,1\n", None], 9), (["a,ms\nx,1\nTotal,1\n"], 2)]
)
def test_a_summary_is_not_given_out_before_it_is_refused(chunks, most):
    lines = []
    with pytest.raises(Refusal, match="summary"):
        lines.extend(line for rows in batches(chunks, most=most) for line in rows.lines)
    assert 3 not in lines
