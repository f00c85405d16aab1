"""Lists of labels that share one form are not parsed, and must come to what parsing gives."""

import json
from unittest.mock import patch

from hypothesis import given, settings
from hypothesis import strategies as st

from midstream.formats.json_labels import BETWEEN_ITEMS, JsonLabels
from midstream.model.errors import Refusal
from midstream.model.limits import Limits

LIMITS = Limits(max_labels=3, max_label_bytes=6)
NAMES = st.sampled_from(["b", "a", "c", "d", "b", "a", "le", 'x"'])
VALUES = st.sampled_from(["1", "2", "x y", "%s", "<0>", "<1>", ",:{}"] * 6 + ["", "é", '"', "\\", "\x7f", "1234567", 5])


def outcome(read):
    try:
        return read()
    except Refusal as refusal:
        return refusal.detail


@settings(max_examples=500)
@given(st.lists(NAMES, max_size=4), st.dictionaries(NAMES, VALUES.map(str), max_size=1), st.booleans(), st.data())
def test_a_list_means_what_its_items_mean(names, of_url, spaced, data):
    texts = []
    for _ in range(data.draw(st.integers(1, 3))):
        own = data.draw(st.sampled_from([names] * 6 + [names[::-1], names[1:]]))
        pairs = [
            f"{json.dumps(name)}:{' ' * spaced}{json.dumps(data.draw(VALUES), ensure_ascii=False)}" for name in own
        ]
        texts.append(f"{{{','.join(pairs)}}}".encode())
    reader = JsonLabels(LIMITS)
    expected = outcome(lambda: [reader.of_one(text, of_url) for text in texts])
    assert outcome(lambda: reader.of_many(BETWEEN_ITEMS.join(texts), of_url).labels) == expected


def test_new_series_of_a_known_form_are_not_parsed():
    reader = JsonLabels(Limits())
    reader.of_many(b'{"route": "/a", "pod": "0"}', {"dc": "100%"})
    with patch("midstream.formats.json_labels.parse_json", side_effect=AssertionError):
        found = reader.of_many(b'{"route": "/b", "pod": "1"}\0{"route": "/c", "pod": "2"}', {"dc": "100%"})
    assert found == ([b'{"dc":"100%","pod":"1","route":"/b"}', b'{"dc":"100%","pod":"2","route":"/c"}'], 2)
