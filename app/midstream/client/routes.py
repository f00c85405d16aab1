"""Asking each framework for the template of a request's route, without importing any.

The path itself is never used: it would make a series for each id, and for each scanner's guess.
"""

import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any

Scope = Mapping[str, Any]

_DEEPEST_STACK = 100
# A parameter of any other type may take several steps of a path.
_MAY_HOLD_SLASHES = re.compile(r":(?!(str|int|float|uuid)})\w+}")


def below(root: str, path: str) -> str:
    """The path within an application that is served at `root`. Behind some proxies it comes without that."""
    rest = path.removeprefix(root)
    return rest if not rest or rest.startswith("/") else path


def starlette_router(app: Any) -> Any:
    """What routes for `app`, beneath any middleware that keeps the next one as `app`, which is the custom."""
    for _ in range(_DEEPEST_STACK):
        if app is None or hasattr(app, "routes"):
            return app
        app = getattr(app, "app", None)
    return None


def starlette_template(router: Any, scope: Scope, root: str) -> str | None:
    """For FastAPI too. `root` is the scope's `root_path` before routing, which a mount lengthens."""
    route: Any = scope.get("route")
    own: str | None = route.path if hasattr(route, "endpoint") else None
    mounted = scope["root_path"].removeprefix(root) if "app_root_path" in scope else ""
    path: str = scope["path"]
    # The scope names the route, but not the prefixes that lead to it. One with no parameter can be read off the path.
    plain = own and not mounted and scope["path_params"].keys() <= route.param_convertors.keys()
    if own and plain and not _MAY_HOLD_SLASHES.search(own):
        return "/".join([*below(root, path).split("/")[: -own.count("/")], own[1:]])
    # Otherwise, and if the router was given a copy of the scope, route the request again.
    root = getattr(router, "root_path", "") or root
    if mounted and not below(root, path).startswith(mounted):  # Early Starlette takes a mount off the path.
        path = mounted.removeprefix(root) + path
    again = {**scope, "path": path, "root_path": root, "path_params": {}, "fastapi": {}}
    return _route_again(getattr(router, "routes", ()), again, own) or (own and f"/*{own}")


def _route_again(routes: Iterable[Any], scope: Scope, own: str | None) -> str | None:
    # Where FastAPI has this, it keeps an included router whole, and this gives its routes with their prefixes.
    flatten = getattr(sys.modules.get("fastapi.routing"), "iter_route_contexts", iter)
    wrong_method: str | None = None
    for route in flatten(routes):
        match, inner = route.matches(scope)
        path = getattr(route, "path", None) or ""  # A route by host has none.
        if match.name == "PARTIAL":
            wrong_method = wrong_method or path
        elif match.name == "FULL" and not hasattr(route, "routes"):
            return path
        elif match.name == "FULL":
            return path + (_route_within(route, {**scope, **inner}, own) or own or "/*")
    return wrong_method


def _route_within(mount: Any, scope: Scope, own: str | None) -> str | None:
    """None if the mounted application has no routes, as with static files."""
    if type(mount.app).__module__.startswith("django."):
        return django_template(below(scope["root_path"], scope["path"]))
    return _route_again(mount.routes or getattr(starlette_router(mount.app), "routes", ()), scope, own)


def flask_template() -> str | None:
    """Of the request that this thread is handling."""
    flask = sys.modules.get("flask")
    if not flask or not flask.has_request_context():
        return None
    rule, refusal = flask.request.url_rule, flask.request.routing_exception
    if rule is None and (methods := getattr(refusal, "valid_methods", None)):
        # OPTIONS comes last, since every rule of this path has it.
        method = min(methods, key=lambda method: (method == "OPTIONS", method))
        rule, _ = flask.current_app.create_url_adapter(flask.request).match(method=method, return_rule=True)
    return rule and str(rule.rule)


def django_template(path: str) -> str | None:
    """Django keeps its match to itself, so this routes again. During a request, that goes by its URLs and language."""
    if "django.core.handlers.base" not in sys.modules:
        return None
    urls = sys.modules["django.urls"]
    try:
        route: str = urls.resolve(path or "/").route
    except urls.Resolver404:
        return None
    return "/" + route.removeprefix("^").removesuffix("$")
