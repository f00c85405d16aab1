"""Any JSON text to Python objects, or a refusal that says what is wrong with it."""

import json
from typing import Any

from midstream.model.errors import Refusal, quote
from midstream.model.limits import MIB


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        seen: set[str] = set()
        for name, _ in pairs:
            if name in seen:
                raise Refusal("invalid", f"the field {quote(name)} appears twice; send it once")
            seen.add(name)
    return fields


_decoder = json.JSONDecoder(object_pairs_hook=_object)
# Other threads can run only when Python code does, and nothing else would in a long array.
_yielding_decoder = json.JSONDecoder(
    object_pairs_hook=_object, parse_float=lambda text: float(text), parse_int=lambda text: int(text)
)


def parse_json(body: bytes) -> Any:
    """Any JSON. NaN and Infinity are let through, for a later check that can name their place."""
    try:
        return (_yielding_decoder if len(body) > MIB else _decoder).decode(body.decode().removeprefix("\ufeff"))
    except UnicodeDecodeError as error:
        problem = f"byte {error.start} is not UTF-8"
    except json.JSONDecodeError as error:
        problem = f"{error.msg} at line {error.lineno}, column {error.colno}" if body else "it is empty"
    except RecursionError:
        problem = "it is nested too deeply"
    except ValueError:
        problem = "a number has too many digits"
    raise Refusal("unreadable", f"the body is not JSON: {problem}. Correct it, or set Content-Type to what it is")
