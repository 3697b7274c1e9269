import html
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import ids_of

MARKUP = '<img src=x onerror="document.title=1"><b>Rye</b> sourdough'
ESCAPED = html.escape(html.escape(MARKUP))  # reading strips tags, and decodes twice


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        expect.set_options(timeout=30_000)
        yield browser.new_page()
        browser.close()


def test_a_walk_through_the_page(page, start, answers):
    client, requests, errors = start(), [], []
    client.put("/items/a%2F%3Cb%3E", json={"text": ESCAPED})
    answers.add_items("a/<b>", ESCAPED)
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(str(client.base_url))

    def shows(found):
        expect(page.locator("#items a")).to_have_text([item.title for item in found])

    def submit(field, value):
        page.fill(field, value)
        page.press(field, "Enter")

    shows(answers.recommend("u0"))
    submit("#user", "u7")
    shows(answers.recommend("u7"))
    expect(page.locator("#items .why").first).to_contain_text("because of")
    expect(page.locator("#topics li").first).to_contain_text(answers.topics("u7")[0][0])
    expect(page.locator("#likes li")).to_have_count(len(answers.explain("u7", "b0").reasons))

    submit("#query", "rye")
    shows(found := answers.recommend_from_text("rye"))
    page.locator("#items a").first.click()
    shows(answers.similar_items(found[0].item_id))
    page.click("#visitor")
    shows(found := answers.recommend("nobody", fallback="popular"))
    liked = []
    for _ in range(2):
        liked += ids_of(found)[:1]
        page.locator("#items button").first.click()
        shows(found := answers.recommend_from_likes(liked))

    client.post("/users/eve/likes", json={"item_ids": ["a/<b>"]})
    submit("#user", "eve")
    expect(page.locator("#likes a")).to_have_text([MARKUP])
    page.locator("#likes a").click()
    shows(answers.similar_items("a/<b>"))
    submit("#user", "<i>nobody</i>")
    expect(page.locator("#problem")).to_contain_text("Unknown user id: '<i>nobody</i>'")
    assert (page.locator("img, b, i").count(), page.title(), errors) == (0, "cdlkeras", [])
    assert all(url.startswith(str(client.base_url)) for url in requests)
