"""The page at /docs, in a real browser."""

from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from tests.support.servers import Api, Process, eventually, free_port, need, refused

pytestmark = pytest.mark.parametrize("make_store", ["memory"], indirect=True)


@contextmanager
def behind_a_prefix(url, folder):
    port = free_port()
    paths = "".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    site = f"server {{ listen 127.0.0.1:{port}; location /tools/m/ {{ proxy_pass {url}/; }} }}"
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; events {{}} http {{ access_log off; {paths} {site} }}"
    )
    command = [need("nginx"), "-e", "stderr", "-c", folder / "nginx.conf"]
    with Process(command, folder / "nginx.log"), Api(f"http://127.0.0.1:{port}/tools/m") as proxy:
        eventually(lambda: proxy.get("/healthz").is_success)
        yield proxy.url


def try_to_add_values(page):
    """Gives a function that sends the example, and checks the status that the page shows."""
    operation = page.locator("#operations-Writing-add_values")
    operation.get_by_text("Add values").click()
    operation.get_by_role("button", name="Try it out").click()
    operation.get_by_placeholder("name").fill("tried")

    def execute(status):
        operation.get_by_role("button", name="Execute").click()
        expect(operation.locator(".live-responses-table tbody .response-col_status")).to_have_text(status)

    return execute


def test_every_route_is_listed_and_one_can_be_tried(page, api):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(f"{api.url}/docs")
    expect(page.locator(".opblock")).to_have_count(sum(map(len, api.get("/openapi.json").json()["paths"].values())))
    try_to_add_values(page)("200")
    assert api.count("tried", label="route=/pay") == 2
    assert [url for url in asked if not url.startswith(f"{api.url}/")] == []
    refused(api.get("/docs/__init__.py"), 404, "not_found")


def test_it_works_behind_a_prefix_and_with_tokens(page, serve, tmp_path):
    api, asked = serve(tokens={"read": "r", "write": "w"}), []
    page.on("request", lambda request: asked.append(request.url))
    with behind_a_prefix(api.url, tmp_path) as url:
        page.goto(f"{url}/docs")
        execute = try_to_add_values(page)
        execute("401")
        page.get_by_role("button", name="Authorize", exact=True).click()
        page.locator(".modal-ux input").fill("w")
        page.locator(".modal-ux .authorize").click()
        page.locator(".modal-ux .btn-done").click()
        execute("200")
    api.headers["Authorization"] = "Bearer r"
    assert api.count("tried") == 2
    assert [one for one in asked if not one.startswith(f"{url}/")] == []
