import html

from playwright.sync_api import expect

from tests.support import TOKEN, ids_of

MARKUP = '<img src=x onerror="document.title=1"><b>Rye</b> sourdough'
ESCAPED = html.escape(html.escape(MARKUP))  # reading strips tags, and decodes twice


def test_a_walk_through_the_page(page, start, answers):
    client = start()
    requests = []
    errors = []
    client.put("/items/a%2F%3Cb%3E", json={"text": ESCAPED})
    answers.add_items("a/<b>", ESCAPED)
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(str(client.base_url))

    def shows(entries):
        expect(page.locator("#items a")).to_have_text([item.title for item in entries])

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
    entries = answers.recommend_from_text("rye")
    shows(entries)
    page.locator("#items a").first.click()
    shows(answers.similar_items(entries[0].item_id))
    page.click("#visitor")
    entries = answers.recommend("nobody", fallback="popular")
    shows(entries)
    liked = []
    for _ in range(2):
        liked += ids_of(entries)[:1]
        page.locator("#items button").first.click()
        entries = answers.recommend_from_likes(liked)
        shows(entries)

    client.post("/users/eve/likes", json={"item_ids": ["a/<b>"]})
    submit("#user", "eve")
    expect(page.locator("#likes a")).to_have_text([MARKUP])
    page.locator("#likes a").click()
    shows(answers.similar_items("a/<b>"))
    submit("#user", "<i>nobody</i>")
    expect(page.locator("#problem")).to_contain_text("Unknown user id: '<i>nobody</i>'")
    assert (page.locator("img, b, i").count(), page.title(), errors) == (0, "cdlkeras", [])
    assert requests
    assert all(url.startswith(str(client.base_url)) for url in requests)


def test_browsing_by_keyboard_health_and_a_phone(page, start, answers):
    client = start("--private", "--prefix", "/recs")
    item = answers.data.content.titles[7]
    page.goto(str(client.base_url).rstrip("/"))
    page.fill("#token", TOKEN)
    page.keyboard.press("Enter")
    expect(page.locator("#likes li").first).to_be_visible()
    expect(page.locator("#likes button")).to_have_count(0)

    page.focus("#query")
    page.keyboard.type("b7\n")
    expect(page.locator("#items a").first).to_have_text(item)
    while not page.evaluate("document.activeElement.matches('#items a')"):
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(page.locator("#list-title")).to_have_text(f"Similar to {item}")
    expect(page.locator("#list-title")).to_be_focused()
    fans = answers.data.likes[:, [7]].nonzero()[0]
    expect(page.locator("#fans a")).to_have_text(answers.data.user_ids.take(fans[:5]))

    first = answers.similar_items("b7")[0].title
    for key in ("Tab", "Tab", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#likes a")).to_have_text([first])
    page.reload()
    page.fill("#token", TOKEN)
    held = []
    page.route("**/recommendations", lambda route: held.append(route), times=1)
    with page.expect_request("**/recommendations"):
        page.keyboard.press("Enter")
    expect(page.locator("#loading")).to_be_visible()
    held[0].continue_()
    expect(page.locator("#likes a")).to_have_text([first])
    expect(page.locator("#likes button")).to_have_text(["Unlike"])

    page.set_viewport_size({"width": 360, "height": 700})
    assert page.locator("#items").bounding_box()["y"] < page.locator("#likes").bounding_box()["y"]
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.click("#health")
    for words in ("Working", "Lists that got a like", "Held out in tuning"):
        expect(page.locator("#facts")).to_contain_text(words)
    expect(page.locator("#likes li")).to_have_count(10)
