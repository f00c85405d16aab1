"""The page at /docs, made from the schema. Unlike Swagger UI it needs no script and no other host."""

import json
import re
from collections.abc import Iterator
from html import escape

from midstream.api.schema.describing import Schema

_STYLE = """
:root { color-scheme: light dark; font: 16px/1.5 system-ui, sans-serif }
body { max-width: 56rem; margin: 2rem auto; padding: 0 1rem }
summary { cursor: pointer; padding: .4rem 0 } details { border-top: 1px solid #8884 }
pre { background: #8881; padding: .75rem; overflow-x: auto } td { padding: .15rem 1rem .15rem 0; vertical-align: top }
"""


def render_reference(schema: Schema) -> str:
    sections: dict[str, list[str]] = {}
    for path, operations in schema["paths"].items():
        for method, operation in operations.items():
            title = f"<code>{method.upper()} {escape(path)}</code> {escape(operation['summary'])}"
            sections.setdefault(operation["tags"][0], []).append(_fold(title, "".join(_operation(operation))))
    models = schema["components"]["schemas"]
    sections["Shapes"] = [_fold(f"<code>{escape(name)}</code>", _model(model)) for name, model in models.items()]
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>Midstream API</title>'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style>'
        f'<h1>Midstream API</h1><p>{_text(schema["info"])} The schema is <a href="openapi.json">openapi.json</a>.</p>'
        + "".join(f"<h2>{name}</h2>{''.join(parts)}" for name, parts in sections.items())
    )


def _operation(operation: Schema) -> Iterator[str]:
    yield f"<p>{_text(operation)}</p>"
    yield _table([(one["name"], _type(one["schema"]), _text(one)) for one in operation.get("parameters", [])])
    yield from _examples("Send", operation.get("requestBody", {}))
    for status, response in operation["responses"].items():
        if status < "300":
            yield from _examples(f"Reply {status},", response)
    yield _table([(status, "", _text(response)) for status, response in operation["responses"].items()])


def _examples(verb: str, message: Schema) -> Iterator[str]:
    for media, content in message.get("content", {}).items():
        yield f"<p>{verb} <code>{escape(media)}</code>: {escape(_type(content['schema']))}</p>"
        if (example := content.get("example")) is not None:
            yield f"<pre>{escape(example if isinstance(example, str) else json.dumps(example, indent=2))}</pre>"


def _model(model: Schema) -> str:
    rows = [(name, _type(field), _text(field)) for name, field in model["properties"].items()]
    return f"<p>{_text(model)}</p>{_table(rows)}"


def _type(schema: Schema) -> str:
    if "$ref" in schema:
        return str(schema["$ref"].rpartition("/")[2])
    if "anyOf" in schema or "enum" in schema:
        return " or ".join(schema.get("enum") or map(_type, schema["anyOf"]))
    return f"array of {_type(schema['items'])}" if "items" in schema else str(schema.get("type", ""))


def _text(described: Schema) -> str:
    return re.sub(r"`([^`]*)`", r"<code>\1</code>", escape(described.get("description", "")))


def _table(rows: list[tuple[str, str, str]]) -> str:
    cells = [f"<tr><td><code>{escape(name)}</code><td>{escape(kind)}<td>{html}" for name, kind, html in rows]
    return f"<table>{''.join(cells)}</table>"


def _fold(title: str, body: str) -> str:
    return f"<details><summary>{title}</summary>{body}</details>"
