"""Finding things on the dashboard."""

from tests.support.servers import eventually


def after_a_refresh(page, locator):
    eventually(lambda: page.clock.fast_forward(60_000) or page.wait_for_timeout(300) or locator.is_visible())


def tile(page, title):
    return page.locator(".tile").filter(has=page.get_by_role("heading", name=title, exact=True))


def row(page, name):
    return page.locator(f'.overview tr[data-name="{name}"]')
