import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jsonschema_rs
import pytest

from tests.support.redis_servers import KINDS
from tests.support.servers import ok

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance,"
CHECKS += "response_schema_conformance,unsupported_method"


@pytest.mark.parametrize("make_store", ["memory", KINDS[0]], indirect=True)
def test_schemathesis_finds_no_500_and_no_reply_outside_the_schema(api, tmp_path):
    ok(api.push("checkout_ms", range(5000), labels={"route": "/pay"}))
    ok(api.add("logins", 10**9))
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{api.url}/openapi.json", "--checks", CHECKS]
    command += ["--max-examples", "25", "--seed", "1", "--phases", "examples,coverage,fuzzing", "--no-color"]
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=400)
    assert result.returncode == 0, result.stdout[-6000:]


def conforms(schema, part, document):
    jsonschema_rs.validate({**part, "components": schema["components"]}, document)
    return True


def test_every_example_fits_its_schema(api):
    schema = ok(api.get("/openapi.json"))
    for operations in schema["paths"].values():
        for operation in operations.values():
            for message in [operation.get("requestBody", {}), *operation["responses"].values()]:
                for content in message.get("content", {}).values():
                    assert content["schema"].get("format") == "binary" or conforms(
                        schema, content["schema"], content["example"]
                    )


def test_answers_with_data_and_groups_fit_the_schema(api):
    schema = ok(api.get("/openapi.json"))
    ok(api.push("t", range(5000), labels={"route": "/pay"}))
    ok(api.add("c", 10**9, labels={"route": "/pay"}))
    asked = [("t", question) for question in ("median", "quantiles", "rank", "count", "history", "histogram")]
    for name, question in [*asked, ("c", "count"), ("c", "history")]:
        answer = api.ask(name, question, by="route", window="2m", **({"value": 3} if question == "rank" else {}))
        described = schema["paths"][f"/v1/sketches/{{name}}/{question}"]["get"]["responses"]["200"]
        assert conforms(schema, described["content"]["application/json"]["schema"], answer)


def test_first_requests_for_the_schema_may_come_together(api):
    with ThreadPoolExecutor(4) as pool:
        assert {reply.status_code for reply in pool.map(api.get, ["/openapi.json"] * 4)} == {200}


def test_a_wrong_method_is_told_the_right_ones(api):
    assert api.post("/v1/sketches/t").headers["Allow"] == "PUT, PATCH, GET, DELETE"
