"""One sentence on what put an item in a list."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

LONGEST = 160  # characters
POPULAR = "Popular right now"
OFTEN_LIKED = "Popular with many people"  # where the likes have no times
PROMISING = "Likely to appeal to many people"
NEW = "New in the catalogue"
WITH_CART = "Goes with your cart"
NOTHING = "Nothing in particular speaks for it."

_SHORTEST_TITLE = 40  # a title is cut no further to make room for what the items share
_WORTH_SAYING = 0.5  # a second cause is named if it has this share of the first
_LEAST_TO_NAME = 0.1  # one like is named if it gives this share of what all do
_OTHERS_MATTER = 2  # if all likes give so many times what the best one does


class Cause(NamedTuple):
    """Something that raises a score, in words that can start a sentence."""

    share: float
    words: str


class Likes(NamedTuple):
    """What all of a user's likes add, and the one that adds most.

    `in_common` lists what that one shares with the item. It is slow, and seldom needed.
    """

    share: float
    best_share: float
    title: str
    in_common: Callable[[], Sequence[str]]


def summary_of(causes: Sequence[Cause], likes: Likes | None) -> str:
    """Name the greatest cause, and the next if it is nearly as great. All likes are one cause."""
    ranked: list[Cause | Likes] = [*causes, *filter(None, [likes])]
    ranked = sorted((one for one in ranked if one.share > 0), key=lambda one: -one.share)
    if not ranked:
        return NOTHING
    first, second = ranked[0], ranked[1] if len(ranked) > 1 else None
    if isinstance(first, Cause):
        if isinstance(second, Cause) and second.share >= _WORTH_SAYING * first.share:
            return f"{first.words}, and {_as_clause(second)}."
        if second and second.share >= _WORTH_SAYING * first.share:
            return f"{first.words}, and it suits what you liked."
        return f"{first.words}."
    # No one like is to get the credit for what another cause does more for.
    also = ""
    if isinstance(second, Cause) and second.share > first.best_share:
        also = f", and {_as_clause(second)}"
    if first.best_share < _LEAST_TO_NAME * first.share:
        return f"Suits many of your likes{also}."
    return _because_of(first, also)


def _because_of(likes: Likes, also: str) -> str:
    others = " and others" if likes.share >= _OTHERS_MATTER * likes.best_share else ""
    others += also
    room = LONGEST - len(f"Because you liked “”{others}.")
    title = " ".join(likes.title.split())
    detail = ""
    for phrase in likes.in_common()[:2]:
        longer = f"{detail}; {phrase}" if detail else phrase
        if len(longer) + len(" ()") + min(len(title), _SHORTEST_TITLE) <= room:
            detail = longer
    detail = f" ({detail})" if detail else ""
    return f"Because you liked “{_cut(title, room - len(detail))}”{detail}{others}."


def _cut(text: str, length: int) -> str:
    """Shorten a text, between words if it has any."""
    if len(text) <= length:
        return text
    start = text[: length - 1]
    return (start.rpartition(" ")[0] or start) + "…"


def _as_clause(cause: Cause) -> str:
    """Let a cause follow an "and"."""
    words = cause.words[0].lower() + cause.words[1:]
    first_word = words.split()[0]
    subject = "" if first_word == "you" else "it " if first_word.endswith("s") else "it is "
    return subject + words
