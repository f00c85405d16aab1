"""Every way in which a request can be refused."""

# Programs branch on these codes, so they are permanent.
STATUS = {
    "unreadable": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "cross_origin": 403,
    "not_found": 404,
    "unknown_sketch": 404,
    "method_not_allowed": 405,
    "not_acceptable": 406,
    "head_timeout": 408,
    "body_timeout": 408,
    "reply_timeout": 408,
    "config_conflict": 409,
    "key_conflict": 409,
    "sketch_exists": 409,
    "wrong_kind": 409,
    "too_large": 413,
    "unsupported_media": 415,
    "invalid": 422,
    "unsupported": 422,
    "answer_limit": 422,
    "series_limit": 422,
    "sketch_limit": 422,
    "bad_line": 422,
    "negative_count": 422,
    "unsupported_type": 422,
    "udp_limit": 503,
    "udp_dropped": 503,
    "damaged": 500,
    "internal": 500,
    "key_limit": 503,
    "connection_limit": 503,
    "inflight_limit": 503,
    "store_unavailable": 503,
    "memory_limit": 507,
}


class Refusal(Exception):
    """`detail` names the cause, its place and what to do.

    An operator who does not see the request also needs its `sketch`, and some of what was `sent`, through `quote`.
    """

    def __init__(self, code: str, detail: str, sketch: str | None = None, sent: str = "") -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail
        self.status = STATUS[code]
        self.sketch = sketch
        self.sent = sent

    def within(self, place: str) -> "Refusal":
        return Refusal(self.code, f"{place}{self.detail}", self.sketch, self.sent)

    def about(self, sketch: str | None, sent: str = "") -> "Refusal":
        return Refusal(self.code, self.detail, sketch, sent or self.sent)


class CommandError(Exception):
    """A command cannot go on, as when the server cannot start. The message is one line for whoever ran it."""


def invalid(detail: str) -> Refusal:
    return Refusal("invalid", detail)


def unknown_sketch(name: str) -> Refusal:
    return Refusal("unknown_sketch", f"there is no sketch named {name}; create it with PUT /v1/sketches/{name}")


def quote(text: object, longest: int = 80) -> str:
    """A user's text, made short and safe to put in a message or a log line."""
    shown = repr(text[:1000] if isinstance(text, str) else text)
    return shown if len(shown) <= longest else f"{shown[: longest - 3]}..."
