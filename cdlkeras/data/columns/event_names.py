"""What an event's name says: for the item or against it, how firmly, and whether that is plain."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cdlkeras.data.facts import Force, Kind
from cdlkeras.data.formats.names import words_of

MAX_KINDS = 40


def _verbs(stems: str) -> re.Pattern[str]:
    return re.compile(rf"\b({stems})(e|e?s|[lp]?e?d|den|[lp]?ing|al|l?ation|ion|ure)?\b")


# The first of each two are telling enough to show that a column holds events.
_DISLIKE = (
    "dislik|un(lik|fav|favou?rit|sav|follow|subscrib|star|starr|bookmark)|down ?vot|hid|block"
    "|reject|dismiss|report|hat|negativ|not? (interest|lik|relevant|recommend)|thumbs? ?down"
    "|swiped? left|remov|delet",
    "(?<!payment )(?<!card )declin|(show|see) (less|fewer)|no thanks|^pass(ed)?$",
)
_REFUND = ("return|refund|cancel|void", "charge ?back")
_SKIP = ("skip", "swiped? away")
_SHOWN = ("impression|shown|displayed|expos", "served")
_LIKE = (
    "lik|lov|purchas|buy|bought|order|paid|transaction|fav|favou?rit|sav|bookmark|follow|rat"
    "|up ?vot|thumbs? ?up|positiv",
    "accept|subscrib|enroll?|booked|booking|apply|applied|sale|swiped? right|review|starred",
)
_VIEW = (
    "view|pv|click|cart|play|listen|watch|read|shar|comment|download|wish(list)?",
    "open|visit|select|tap|stream|brows|basket|bag|check ?out|search|playlist|watchlist",
)
_TELLING = _verbs("|".join(one[0] for one in (_DISLIKE, _REFUND, _SKIP, _SHOWN, _LIKE, _VIEW)))
_DISLIKES, _REFUNDS, _SKIPS, _SHOWINGS, _LIKES, _VIEWS = (
    _verbs("|".join(stems)) for stems in (_DISLIKE, _REFUND, _SKIP, _SHOWN, _LIKE, _VIEW)
)
_IN_VAIN = _verbs(
    "not?|non|never|without|didn t|didnt|un(view|watch|read|play|click|open|seen|paid)"
    "|fail|bounc|error|abandon|ignor|expir|time ?out|abort|(payment|card) declin"
)
_TAKEN_FROM = re.compile(r"\b(cart|basket|bag|queue|(wish|play|watch)?list)\b")
_IDLE_WORDS = _verbs(
    "add|to|from|on|for|the|an?|of|user|event|item|product|page|detail|list|content|video|song|track"
    "|article|movie|book|post|e?mail|link|button|recommendation|result|start|begin|complet|finish"
    "|plac|creat|confirm|success(ful)?|later|payment|shipping|info|shopping"
)
_RUN_TOGETHER = re.compile(r"(add|remove)(to|from)?(?=cart|basket|bag|wish)|(page|item)(?=view)")
_DONE = r"(complet|finish|succe|confirm)\w*"
_CHECKED_OUT = re.compile(rf"check ?out {_DONE}|{_DONE} check ?out|checked out")


class Meaning(NamedTuple):
    """How an event is read. One that weighs 0 is passed over, and one below 0 speaks against.

    Attributes:
        is_plain: False if the name holds words that could turn its meaning.
        is_in_vain: Whether it says that something did not happen, as "not_clicked" does.
    """

    weight: float
    force: Force = Force.FIRM
    is_plain: bool = True
    is_in_vain: bool = False
    is_undo: bool = False

    @property
    def kind(self) -> Kind:
        if self.is_undo:
            return Kind.UNDO
        return Kind.DISLIKE if self.weight < 0 else Kind.LIKE

    def in_words(self) -> str:
        """Say what becomes of such events."""
        if self.weight >= 0:
            return f"weigh {self.weight:g}" if self.weight else "not used"
        if self.is_undo:
            return "undo"
        return {Force.FIRM: "only seen", Force.REFUND: "take back a purchase"}.get(
            self.force, "take back a lesser event"
        )


def meaning_of(name: str, given: Mapping[str, float]) -> Meaning:
    """Read an event by its name, and by any weight that was given for it, in any case."""
    by_name = _by_name(name)
    weights = {other.casefold(): weight for other, weight in given.items()}
    weight = weights.get(name.casefold())
    if weight is None or by_name.is_undo:
        return by_name
    if by_name.is_plain and weight * by_name.weight > 0:
        return Meaning(weight, by_name.force)
    # With no name to go by, only the weightiest events of either sign are firm.
    most = max(1, *(abs(other) for other in weights.values() if other * weight >= 0))
    return Meaning(weight, Force.WEAK if abs(weight) < most else Force.FIRM)


def _by_name(name: str) -> Meaning:
    words = " ".join(_RUN_TOGETHER.sub(r"\1\3 ", words_of(name)).split())
    words = _CHECKED_OUT.sub("purchase", words)
    if words == "undo":
        return Meaning(-1, is_undo=True)

    found: list[re.Pattern[str]] = []
    rest = "skip" if _DISLIKES.search(words) and _is_removal(words) else words
    for verbs in (_DISLIKES, _IN_VAIN, _SKIPS, _REFUNDS, _SHOWINGS, _VIEWS, _LIKES):
        rest, count = verbs.subn(" ", rest)
        found += [verbs] * min(count, 2)
    is_plain = not _IDLE_WORDS.sub("", rest).strip()
    denials = [verbs for verbs in found if verbs in (_DISLIKES, _IN_VAIN, _SKIPS, _REFUNDS)]

    if len(denials) > 1:  # as "not_skipped" and "refund_failed"
        return Meaning(0, is_plain=False)
    if denials == [_IN_VAIN]:
        return Meaning(0, is_plain=is_plain, is_in_vain=True)
    if denials:
        force = {_DISLIKES: Force.FIRM, _REFUNDS: Force.REFUND, _SKIPS: Force.WEAK}[denials[0]]
        is_mixed = _VIEWS in found  # as "report_viewed" and "return_visit"
        return Meaning(-1, Force.WEAK if is_mixed else force, is_plain and not is_mixed)
    if _SHOWINGS in found:
        return Meaning(0, is_plain=is_plain)
    is_firm = _VIEWS not in found
    return Meaning(1, Force.FIRM if is_firm else Force.WEAK, is_plain and bool(found))


def _is_removal(words: str) -> bool:
    """Tell whether an item was only taken out of a cart or a list."""
    return bool(re.search(r"\b(remov|delet)", words) and _TAKEN_FROM.search(words))


def look_like_events(cells: Sequence[str]) -> bool:
    """Tell whether the cells are a few kinds, most of which are names of events."""
    kinds = {words_of(cell) for cell in cells}
    if not 1 < len(kinds) <= MAX_KINDS:
        return False
    known = sum(bool(_TELLING.search(kind)) for kind in kinds if kind.count(" ") < 3)
    # Less telling names do too, such as "accepted" and "declined", if only some are likes.
    are_likes = [one.weight > 0 for one in map(_by_name, kinds) if one.is_plain]
    are_mixed = len(set(are_likes)) > 1 and 2 * len(are_likes) > len(kinds)
    return known > max(len(kinds) / 2, 1) or are_mixed
