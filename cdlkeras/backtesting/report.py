"""A backtest as one HTML file, which runs no script and asks for nothing."""

import textwrap
from collections.abc import Iterator
from importlib.resources import files
from xml.etree.ElementTree import Element

from cdlkeras.backtesting import plots
from cdlkeras.backtesting.findings import Findings, Table
from cdlkeras.backtesting.markup import document, tag
from cdlkeras.backtesting.results import TaskResult

_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_LONGEST_TITLE = 90
_GOALS = {
    "new likes": "Each user got one list, without what they had had. It is judged by what they "
    "then liked for the first time.",
    "next order": "Each user got one list, which may hold what they had had. It is judged by "
    "their next order alone.",
}
_HOW_TO_READ = (
    "NDCG is 1 if a list starts with all that the user went on to like, and 0 if it has none of "
    "it. MRR is 1 over the place of the first such item, and the hit rate is the share of the "
    "lists that have any. Coverage is the share of the items that some list has. "
    "The last column is the share of all places in the lists that popular items take.",
    "Each baseline took the settings that did best just before the window. “Level” means that the "
    "interval holds both gains and losses: there is no difference, or too few users to show one.",
    "New users had no like before the window. Light ones had at most the median of the others, and "
    "heavy ones more. Popular items are the best sellers that had a third of the likes, and new "
    "items had none. For a group of items, the same lists are judged by those items' likes alone.",
    "The intervals allow for the luck of which users came, and not for that of the season. See "
    "whether the windows agree. Nor can a log show what people would have done had they seen "
    "these lists.",
)


def html_of(findings: Findings) -> str:
    """Write the page."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),  # or a browser would ask for one
        tag("title", "Backtest"),
        tag("style", files(__package__).joinpath("report.css").read_text("utf-8")),
    )
    body = [tag("h1", "Backtest"), *_verdicts(findings), tag("p", findings.method())]
    for task in findings.tasks.values():
        body += _task(findings, task)
    body += [*_most_listed(findings), *_profile(findings)]
    body += [tag("h2", "How to read this"), *(tag("p", text) for text in _HOW_TO_READ)]
    return document(tag("html", head, tag("body", *body), lang="en"))


def _table(table: Table, kind: str = "figures") -> Element:
    head = tag("tr", *(tag("th", name, scope="col") for name in table.header))
    rows = [tag("tr", *(tag("td", cell) for cell in row)) for row in table.rows]
    whole = tag("table", tag("thead", head), tag("tbody", *rows), class_=kind)
    return tag("div", whole, class_="scrolls")


def _verdicts(findings: Findings) -> Iterator[Element]:
    for model in findings.models:
        for task in findings.tasks.values():
            verdict = task.compare(model).ratio.verdict
            yield tag("p", task.summary(model), class_=f"verdict {verdict}")


def _task(findings: Findings, task: TaskResult) -> Iterator[Element]:
    shares = ", ".join(f"{share:.0%} {group}" for group, share in task.shares_of_likes().items())
    yield tag("h2", task.goal.capitalize())
    yield tag("p", f"{_GOALS[task.goal]} The likes to find were {shares}.")

    ndcgs = {system: task.means(system)[f"ndcg@{findings.k}"] for system in task.systems}
    figures = [plots.bars(f"NDCG@{findings.k} of each system", ndcgs, findings.models)]
    for model in findings.models:
        comparisons = {"all": task.compare(model)} | task.by_group(model)
        ratios = {name: comparison.ratio for name, comparison in comparisons.items()}
        figures.append(plots.intervals(f"{model} over {task.baseline}, with 95% intervals", ratios))
    yield tag("div", *figures, class_="plots")
    yield _table(findings.systems_table(task))
    for model in findings.models:
        yield _table(findings.groups_table(task, model))


def _most_listed(findings: Findings) -> Iterator[Element]:
    yield tag("h2", "What was listed most")
    yield tag("p", f"These are {findings.models[0]}'s commonest items, in the last window.")
    rows = [
        [item, textwrap.shorten(title, _LONGEST_TITLE, placeholder=" …"), f"{share:.0%}"]
        for item, title, share in findings.most_listed
    ]
    yield _table(Table(["item", "title", "of the lists"], rows), kind="words")


def _profile(findings: Findings) -> Iterator[Element]:
    profile = findings.profile
    facts = {
        "users with a like": f"{profile.users:,}",
        "users with just one": f"{profile.users_with_one_like:,}",
        "items": f"{profile.items:,}, of which {profile.items_without_likes:,} have no like",
        "likes": f"{profile.likes:,}, and {profile.median_likes_a_user:g} for the median user",
        "repeats": f"{profile.repeats:,}",
        "the long tail": f"{profile.best_sellers:,} items have a third of the likes",
    }
    ends = ("the most liked item", f"all {profile.items:,}")
    figures = [
        plots.rising_curve(
            "Their share of the likes, as more items are counted", profile.long_tail, ends
        )
    ]
    if profile.times:
        first, last = (findings.moment(profile.times[end]) for end in (0, -1))
        facts["dates"] = f"nearly all from {first} to {last}"
        start = min(window.start for window in findings.windows if window.start is not None)
        is_judged = [end > start for end in profile.times[1:]]
        caption = "Likes over time. The windows are in colour"
        figures.append(plots.histogram(caption, profile.likes_by_time, is_judged, (first, last)))

    yield tag("h2", "The data")
    yield _table(Table(["what", "how many"], list(map(list, facts.items()))), kind="words")
    yield tag("div", *figures, class_="plots")
    rows = []
    for number, past, later, *times in findings.windows:
        moments = " to ".join(findings.moment(time) for time in times if time is not None)
        rows.append([str(number), f"{past:,}", f"{later:,}", moments or "no times"])
    yield _table(Table(["window", "likes to learn from", "new likes", "when"], rows))
