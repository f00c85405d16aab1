"""Who may do what: bearer tokens, and keeping other sites' pages out."""

import hashlib
import hmac
import re
from collections.abc import Mapping

from midstream.api.requests import Headers
from midstream.model.errors import Refusal
from midstream.model.roles import ROLES, Role

# These hold no data. A path that is not listed needs a token, whether or not it is a route.
_OPEN = re.compile(r"/|/healthz|/readyz|/docs|/openapi\.json|/v1/plan|/(static|docs)/[\w.-]+")
# A name could have been pointed at this machine by the page's own site, after the page was loaded.
_UNMISTAKABLE_HOST = re.compile(rb"(localhost|[0-9.]+|\[[0-9a-fA-F:.]+\])(:[0-9]+)?")


def roles_for(method: str, path: str, is_write: bool) -> tuple[Role, ...]:
    """The roles that may make this request. None means that anybody may."""
    if is_write:
        return "write", "admin"
    if method in ("GET", "HEAD"):
        return () if _OPEN.fullmatch(path) else ("read", "admin")
    return ROLES if path == "/v1/median" else ("admin",)


class Access:
    def __init__(self, tokens: Mapping[Role, str]) -> None:
        # Digests, so that the time to compare does not depend on a token's length either.
        self._digests = {role: _digest(token.encode(errors="surrogateescape")) for role, token in tokens.items()}

    def check(self, method: str, path: str, is_write: bool, headers: Headers) -> None:
        if (b"origin" in headers or b"sec-fetch-site" in headers) and method not in ("GET", "HEAD"):
            self._check_origin(headers)
        if self._digests and (allowed := roles_for(method, path, is_write)):
            scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
            sent = _digest(token.strip())
            held = [role for role, digest in self._digests.items() if hmac.compare_digest(digest, sent)]
            wanted = f"the {' or '.join(allowed)} token"
            if not held or scheme.lower() != b"bearer":
                problem = "the token is not known" if held or token else "there is no token"
                raise Refusal("unauthorized", f"{problem}; send {wanted} as Authorization: Bearer TOKEN")
            if not set(held).intersection(allowed):
                raise Refusal("forbidden", f"this is the {held[0]} token; this request needs {wanted}")

    def _check_origin(self, headers: Headers) -> None:
        host, site = headers.get(b"host", b""), headers.get(b"sec-fetch-site")
        same = site in (b"same-origin", b"none") if site else headers[b"origin"].partition(b"://")[2] == host
        if not same or not (self._digests or _UNMISTAKABLE_HOST.fullmatch(host)):
            raise Refusal("cross_origin", "a page from another site may not change anything here; send from a server")


def _digest(token: bytes) -> bytes:
    return hashlib.sha256(token).digest()
