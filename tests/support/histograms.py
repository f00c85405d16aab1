"""Reading a scrape of native histograms a byte at a time, and what it should hold, apart from the product's code."""

import math
import struct
from collections import Counter, defaultdict
from itertools import accumulate
from typing import NamedTuple

import numpy as np

MEDIA = "application/vnd.google.protobuf; proto=io.prometheus.client.MetricFamily; encoding=delimited"
ACCEPT = {"Accept": MEDIA}


class Histogram(NamedTuple):
    schema: int
    # By sign and index. Zeros are at (0, 0).
    buckets: dict[tuple[int, int], int]
    sum: float


def _varint(data, at):
    number = shift = 0
    while data[at] & 128:
        number, shift, at = number | (data[at] & 127) << shift, shift + 7, at + 1
    return number | data[at] << shift, at + 1


def _varints(data):
    at = 0
    while at < len(data):
        number, at = _varint(data, at)
        yield number


def _signed(number):
    return -(number + 1) // 2 if number % 2 else number // 2


def _fields(data):
    fields, at = defaultdict(list), 0
    while at < len(data):
        key, at = _varint(data, at)
        if key & 7 == 1:
            (value,), at = struct.unpack_from("<d", data, at), at + 8
        else:
            assert key & 7 in (0, 2)
            value, at = _varint(data, at)
            if key & 7 == 2:
                value, at = data[at : at + value], at + value
        fields[key >> 3].append(value)
    assert at == len(data)
    return fields


def _histogram(data):
    fields = _fields(data)
    assert fields.keys() <= {1, 2, 5, 7, 9, 10, 12, 13}
    buckets = {(0, 0): fields[7][0]} if any(fields[7]) else {}
    for sign, spans, deltas in ((-1, fields[9], fields[10]), (1, fields[12], fields[13])):
        indexes, index = [], 0
        for span in map(_fields, spans):
            index += _signed(span[1][0])
            indexes += range(index, index := index + span[2][0])
        counts = accumulate(map(_signed, _varints(b"".join(deltas))))
        buckets |= {(sign, index): count for index, count in zip(indexes, counts, strict=True)}
    assert fields[1] == [sum(buckets.values())]
    assert min(buckets.values()) > 0
    return Histogram(_signed(fields[5][0]), buckets, fields[2][0])


def decode(body):
    """By the labels of each, as pairs in order."""
    if not body:
        return {}
    length, at = _varint(body, 0)
    assert length == len(body) - at
    family, found = _fields(body[at:]), {}
    assert (family[1], family[3]) == ([b"midstream_distribution"], [4])
    for metric in map(_fields, family[4]):
        labels = tuple((pair[1][0].decode(), pair[2][0].decode()) for pair in map(_fields, metric[1]))
        assert labels not in found
        found[labels] = _histogram(*metric[7])
    return found


def scrape_histograms(api, **params):
    response = api.get("/metrics/histograms", params=params, headers=ACCEPT)
    assert (response.status_code, response.headers["content-type"]) == (200, MEDIA), response.text
    return decode(response.content)


def true_buckets(values, schema):
    """Bucket i holds the sizes above 2^((i − 1)/2^schema), up to 2^(i/2^schema)."""
    return dict(
        Counter(
            (1 if value > 0 else -1, math.ceil(math.log2(abs(value)) * 2**schema)) if value else (0, 0)
            for value in np.asarray(values, float).tolist()
        )
    )
