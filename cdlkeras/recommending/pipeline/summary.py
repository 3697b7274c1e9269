"""One sentence on what put an item in a list."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

LONGEST = 160  # characters
POPULAR = "Popular right now"
OFTEN_LIKED = "Popular with many people"  # where the likes have no times
LIKED = "Liked by others"
NEW = "New in the catalogue"
WITH_CART = "Goes with your cart"
NOTHING = "Nothing in particular speaks for it."

_SHORTEST_TITLE = 40  # a title is cut no further to make room for what the items share
_WORTH_SAYING = 0.5  # a second cause is named if it has this share of the first
_LEAST_TO_NAME = 0.1  # one like is named if it gives this share of what the named causes do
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
    """Name the greatest cause, and the next if it matters too. All likes are one cause."""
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
    rival = second if isinstance(second, Cause) and second.share > first.best_share else None
    also = f", and {_as_clause(rival)}" if rival else ""
    if first.best_share < _LEAST_TO_NAME * (first.share + (rival.share if rival else 0)):
        return f"Suits many of your likes{also}."
    if rival:
        return _naming(first, "Suits your likes, above all", also)
    others = " and others" if first.share >= _OTHERS_MATTER * first.best_share else ""
    return _naming(first, "Because you liked", others)


def _naming(likes: Likes, start: str, end: str) -> str:
    """Put the best like between these words, with what it shares with the item if that fits."""
    room = LONGEST - len(f"{start} “”{end}.")
    title = " ".join(likes.title.split())
    detail = ""
    for phrase in likes.in_common()[:2]:
        longer = f"{detail}; {phrase}" if detail else phrase
        if len(longer) + len(" ()") + min(len(title), _SHORTEST_TITLE) <= room:
            detail = longer
    detail = f" ({detail})" if detail else ""
    return f"{start} “{_cut(title, room - len(detail))}”{detail}{end}."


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
