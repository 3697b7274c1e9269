"""The page, in a real browser."""

import html
import re

import pytest
from playwright.sync_api import expect

from tests.serving.proxy import free_port, nginx_before
from tests.support import TOKEN

MARKUP = '<img src=x onerror="document.title=1"><b>Rye</b> sourdough'
ESCAPED = html.escape(html.escape(MARKUP))  # reading strips tags, and decodes twice
PHONE = {"width": 360, "height": 500}


def submit(page, field, value):
    page.fill(field, value)
    page.press(field, "Enter")


def shows(page, entries):
    expect(page.locator("#items a, #related a")).to_have_text([item.title for item in entries])


def row(page, label):
    return page.locator("tr", has=page.get_by_text(label, exact=True)).locator("td")


def scrolled(page):
    return page.evaluate("scrollY")


def double_click(button, delay=0):
    """Firefox's driver would send two single clicks, so there the second is made up."""
    if button.page.context.browser.browser_type.name == "firefox":
        button.click()
        button.dispatch_event("click", {"detail": 2})
    else:
        button.dblclick(delay=delay)


def test_a_walk_through_the_page(page, start, answers):
    client = start()
    requests = []
    errors = []
    client.put("/items/a%2F%3Cb%3E", json={"text": ESCAPED})
    answers.add_items("a/<b>", ESCAPED)
    client.put("/items/blank", json={"text": "zzyzx"})
    with pytest.warns(UserWarning, match="no word"):
        answers.add_items("blank", "zzyzx")
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(str(client.base_url))

    shows(page, answers.recommend("u0"))
    submit(page, "#user", " u7 ")
    shows(page, answers.recommend("u7"))
    expect(page.locator("#items .why").first).to_have_text(
        answers.explain("u7", answers.recommend("u7")[0].item_id).summary
    )
    expect(page.locator("#items .score").first).to_contain_text("score ")
    expect(page.locator("#topics li").first).to_contain_text(answers.topics("u7")[0][0])

    submit(page, "#query", "rye")
    shows(page, answers.recommend_from_text("rye"))
    page.get_by_text("Show more").click()
    entries = answers.recommend_from_text("rye", 20)
    shows(page, entries)
    expect(page.get_by_text("Related items")).to_be_visible()
    assert all("rye" in text.lower() for text in page.locator("#items a").all_text_contents())
    page.locator("#items a").first.click()
    shows(page, answers.similar_items(entries[0].item_id))

    submit(page, "#query", "blank")
    page.locator("#items a").first.click()
    expect(page.locator("#first")).to_contain_text("nothing can be said of it")
    expect(row(page, "id")).to_have_text("blank")

    client.post("/users/eve/likes", json={"item_ids": [f"b{n}" for n in range(70)]})
    client.post("/users/eve/likes", json={"item_ids": ["a/<b>"]})
    submit(page, "#user", "eve")
    for count in (30, 60):
        expect(page.locator("#likes li")).to_have_count(count)
        page.get_by_text("Show more").click()
    expect(page.locator("#likes li")).to_have_count(71)
    expect(page.locator("#likes a").first).to_have_text(MARKUP)

    client.post("/users/sour/dislikes", json={"item_ids": ["b1"]})
    submit(page, "#user", "sour")
    expect(page.locator("#first")).to_contain_text("no likes yet")
    submit(page, "#user", "<i>nobody</i>")
    expect(page.locator("#problem")).to_contain_text("Unknown user id: '<i>nobody</i>'")
    expect(page.locator("#items li")).to_have_count(0)
    assert (page.locator("img, b, i").count(), page.title(), errors) == (0, "cdlkeras", [])
    assert requests
    assert all(url.startswith(str(client.base_url)) for url in requests)


def test_the_reader_keeps_their_place_on_a_phone(page, start, answers):
    page.set_viewport_size(PHONE)
    page.goto(f"{start().base_url}#query=rye")
    entries = answers.recommend_from_text("rye")
    shows(page, entries)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    last = page.locator("#first li button").last
    last.scroll_into_view_if_needed()
    before = scrolled(page)
    double_click(last)
    expect(page.locator("#likes a")).to_have_text([entries[-1].title])
    expect(last).to_be_focused()
    expect(last).to_have_text("Unlike")
    shows(page, entries)
    assert scrolled(page) == pytest.approx(before, abs=1)
    assert before > 0

    # A driver may scroll before it clicks, which would move the place that is to be kept.
    page.locator("#first li a").last.dispatch_event("click")
    expect(page.locator("#list-title")).to_have_text(f"Similar to {entries[-1].title}")
    expect(page.locator("#list-title")).to_be_focused()
    assert scrolled(page) == 0
    page.evaluate("history.back()")
    shows(page, entries)
    assert scrolled(page) == pytest.approx(before, abs=1)

    page.click("#visitor")
    entries = answers.recommend_from_likes([entries[-1].item_id])
    shows(page, entries)
    seventh = page.locator("#items button").nth(6)
    seventh.scroll_into_view_if_needed()
    top = seventh.bounding_box()["y"]
    double_click(seventh, delay=100)
    expect(page.locator("#likes li")).to_have_count(2)
    expect(page.locator("#items a").nth(6)).to_have_text(entries[6].title)
    assert seventh.bounding_box()["y"] == pytest.approx(top, abs=1)
    page.get_by_text("Start afresh").click()
    shows(page, answers.recommend("nobody", fallback="popular"))


def test_the_token_and_health_behind_nginx(page, start, tmp_path):
    client = start("--private", "--prefix", "/recs")
    port = free_port()
    with nginx_before(client.base_url.port, f"127.0.0.1:{port}", tmp_path):
        page.goto(f"http://127.0.0.1:{port}/recs")
        expect(page.locator("#problem")).to_contain_text("needs its token")
        submit(page, "#token", f"“{TOKEN}”")
        expect(page.locator("#problem")).to_contain_text("did not accept that token")
        submit(page, "#token", TOKEN)
        expect(page.locator("#items li")).to_have_count(10)
        page.reload()
        expect(page.locator("#items li")).to_have_count(10)

        page.click("#health")
        expect(page.locator("#state.good")).to_contain_text("Working")
        expect(row(page, "Lists")).to_have_text("0")
        expect(page.locator("#facts")).to_contain_text("Held out in tuning")

        items = ["b1", "b2", "b3", *(f"unknown{n}" for n in range(50))]
        events = [{"user_id": "eve", "item_id": item} for item in items]
        client.post("/events", json={"events": events})
        client.post("/events", json={"events": "none"})
        client.post("/events", json={"events": []}, headers={"Authorization": "Bearer wrong"})
        for label, count in {
            "Events accepted": 3,
            "Events rejected": 50,
            "Changes refused": 2,
        }.items():
            expect(row(page, label)).to_have_text(str(count))
        expect(page.locator("#state.warning")).to_contain_text("50 event(s) were rejected")

        client.process.kill()
        expect(page.locator("#state.failing")).to_contain_text("Not answering")


def test_columns_and_a_server_that_takes_no_changes(page, start, served_path, shop_path, shop):
    shop_path.replace(served_path)
    page.goto(f"{start(token='').base_url}#item=p3")
    expect(row(page, "brand")).to_have_text(shop[1].brand[3])
    page.click("#health")
    expect(page.locator("#state.warning")).to_contain_text("takes no changes")
    expect(page.locator("#second table")).to_contain_text(re.compile("mattered.*brand.*shelf"))


def test_a_visitor_whose_like_has_gone_from_the_model_still_gets_a_list(page, start, answers):
    page.goto(str(start().base_url))
    page.evaluate("""sessionStorage.setItem("liked", '[["gone", "Gone"], ["b1", "One"]]')""")
    page.reload()
    page.click("#visitor")
    shows(page, answers.recommend_from_likes(["b1"]))


def test_likes_are_the_visitors_and_a_press_shows_at_once_and_moves_no_row(page, start):
    page.goto(f"{start().base_url}#user=u1")
    expect(page.locator("#items li")).to_have_count(10)
    expect(page.locator("#items button")).to_have_count(0)

    page.click("#visitor")
    expect(page.locator("#list-title")).to_have_text("Popular")
    fourth = page.locator("#items li").nth(3)
    before = fourth.locator("a").text_content(), fourth.bounding_box()
    waiting = []
    page.route("**/recommendations", lambda route: waiting.append(route))
    fourth.locator("button").click()
    expect(fourth.locator("button")).to_have_text("Unlike")
    fourth.locator("button").dispatch_event("click")
    expect(page.locator("#loading")).to_be_visible()
    while not waiting:
        page.wait_for_timeout(20)
    waiting[0].continue_()
    expect(page.locator("#likes li")).to_have_count(1)
    assert (fourth.locator("a").text_content(), fourth.bounding_box()) == before


def test_an_outage_leaves_the_view_and_the_page_comes_back_by_itself(page, start, answers):
    client = start()
    page.goto(str(client.base_url))
    shows(page, answers.recommend("u0"))
    page.route("**/*", lambda route: route.abort())
    submit(page, "#user", "u7")
    expect(page.locator("#problem")).to_be_visible()
    shows(page, answers.recommend("u0"))
    client.post("/users/eve/likes", json={"item_ids": ["b1"]})
    page.unroute("**/*")
    expect(page.locator("#list-title")).to_have_text("Recommended for u7")
    expect(page.locator("#problem")).to_be_hidden()
    expect(page.locator("#size")).to_contain_text("301 users")


def test_search_and_show_more_say_and_do_what_they_should(page, start):
    client = start()
    client.post("/users/u0/likes", json={"item_ids": [f"b{n}" for n in range(70)]})
    for item in ("twin1", "twin2"):
        client.put(f"/items/{item}", json={"text": "Rye twin"})
    client.delete("/items/b5")
    page.goto(str(client.base_url))
    expect(page.locator("#likes li")).to_have_count(30)
    page.fill("#user", "half typed")
    page.get_by_text("Show more").click()
    expect(page.locator("#likes li")).to_have_count(60)

    submit(page, "#query", "b5")
    expect(page.locator("#removed")).to_contain_text("It was removed")
    submit(page, "#query", "rye twin zzyzx")
    expect(page.locator("#first")).to_contain_text("No item has “zzyzx”")
    expect(page.locator("#first small", has_text="twin")).to_have_count(2)


def test_health_with_only_ignored_events_and_the_lift(page, start):
    client = start("--holdout", 0.5)
    client.post(
        "/events", json={"events": [{"user_id": "a", "item_id": "b1", "event": "impression"}]}
    )
    page.goto(f"{client.base_url}#health")
    expect(page.locator("#state.warning")).to_contain_text(re.compile("ignored.*The last was at"))
    expect(page.locator("#facts")).to_contain_text("NDCG is 1 if")
    page.locator("#state strong").select_text()
    page.wait_for_timeout(3500)  # longer than a refresh takes to come
    assert page.evaluate("getSelection().toString()") == "Working, with warnings"

    page.click("#lift")
    expect(page.locator("#first")).to_contain_text("No list has been recorded")
    client.post("/recommendations", json={"user_ids": ["u1", "u2"]})
    page.click("#lift")
    expect(page.locator("#state")).to_contain_text("too early to tell")


def test_on_a_phone_an_items_columns_come_first_and_links_can_be_tapped(
    page, start, served_path, shop_path
):
    shop_path.replace(served_path)
    client = start()
    client.put("/items/p3", json={"columns": {"brand": "Alder|Elm"}})
    page.set_viewport_size(PHONE)
    page.goto(f"{client.base_url}#item=p3")
    expect(row(page, "brand")).to_have_text("Alder, Elm")
    assert row(page, "brand").bounding_box()["y"] < PHONE["height"]
    assert min(link.bounding_box()["height"] for link in page.locator("a:visible").all()) >= 40
