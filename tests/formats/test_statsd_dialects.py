import json
import random

import numpy as np
import pytest

from midstream.formats.statsd import StatsdParser
from midstream.model.limits import Limits

PAY = {"host": "a", "route": "pay"}


def parsed_twice(line):
    """The second time, the parser remembers the line."""
    parser = StatsdParser(Limits())
    return [parser.parse(line.encode(), random.Random(0)) for _ in range(2)]


@pytest.mark.parametrize(
    ("line", "name", "labels", "values"),
    [
        ("req,route=pay,host=a:10|ms", "req", PAY, [10]),
        ("req#route=pay,host=a:10|ms", "req", PAY, [10]),
        ("req;route=pay;host=a:10|ms", "req", PAY, [10]),
        ("req[route=pay,host=a]:10|ms", "req", PAY, [10]),
        ("req.[route=pay,host=a]time:10:20|ms", "req.time", PAY, [10, 20]),
        ("[route=pay,host=a]req:10|ms", "req", PAY, [10]),
        ("req,route=pay:10|ms|#host:a", "req", PAY, [10]),
        ("query,peer=db:5432:7|ms", "query", {"peer": "db:5432"}, [7]),
        ("query#peer=db:5432:7|ms", "query", {"peer": "db:5432"}, [7]),
        ("query;peer=[::1]:5432;a=b,c:7|ms", "query", {"peer": "[::1]:5432", "a": "b,c"}, [7]),
        ("query[peer=[::1]:5432]:7|ms", "query", {"peer": "[::1]:5432"}, [7]),
        (r"req,city=New\ York\,NY,url=/a?b=c#d;e:1|ms", "req", {"city": "New York,NY", "url": "/a?b=c#d;e"}, [1]),
        ("req,canary,http.le=1,le=2,none=:1|ms", "req", {"canary": "true", "http_le": "1", "tag_le": "2"}, [1]),
        ("cpu[0],host=a:1|ms", "cpu_0_", {"host": "a"}, [1]),
        ("q[a=1].x[0]:1|ms", "q.x_0_", {"a": "1"}, [1]),
        ("Users#show,host=a:5|ms", "Users_show", {"host": "a"}, [5]),
        ("Users#show#host=a:5|ms", "Users_show", {"host": "a"}, [5]),
        (r"my\,app,host=a:1|ms", "my__app", {"host": "a"}, [1]),
        ("lat:10|ms:20|ms", "lat", {}, [10, 20]),
        ("lat:10|ms|@0.5:20|ms|@0.5:30|ms|@0.5|#host:a", "lat", {"host": "a"}, [10, 20, 30]),
        ("lat,peer=db:1:10|ms:20|ms", "lat", {"peer": "db:1"}, [10, 20]),
        # These have no tags in their names, and are spelled as ever.
        ("a,b#c;d:1:2|ms", "a_b_c_d", {}, [1, 2]),
        ("cpu[0]:1|ms|c:container|T1797760800", "cpu_0_", {}, [1]),
        ("User#name=:5|ms", "User_name_", {}, [5]),
        ("a=b:1|ms", "a_b", {}, [1]),
        ("café.5xx.404:1|ms", "caf_.5xx.404", {}, [1]),
    ],
)
def test_a_line_is_read_in_its_dialect(line, name, labels, values):
    for parsed in parsed_twice(line):
        (block,) = parsed.blocks
        assert (block.name, json.loads(block.labels[0]), np.frombuffer(block.numbers).tolist()) == (
            name,
            labels,
            values,
        )


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ("задержка:1|ms", "rule"),
        ("api.загрузка_2:1000|ms", "загрузка_2"),
        ("req,route=pay|ms", "name:value"),
        ("req,peer=db:x|ms", "'x'"),
        ("req[route=pay:1|ms", "name:value"),
        (",route=pay:1|ms", "name:value"),
        ("req,route=pay:10:20:30|ms", "may be values"),
        ("lat:10|ms:20|c", "one type"),
        ("lat:10|ms|@0.5:20|ms", "one type"),
        ("lat:10|ms:20", "one type"),
        ("lat:10|ms|#host:a:20|ms", "second type"),
    ],
)
def test_a_line_that_could_be_misread_is_refused(line, word):
    for parsed in parsed_twice(line):
        ((_, refusal),) = parsed.bad
        assert (parsed.blocks, refusal.code) == ([], "bad_line")
        assert word in refusal.detail
