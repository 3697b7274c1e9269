"""The usual names of columns, and the usual looks of their values."""

import re
from collections.abc import Sequence
from unicodedata import normalize

_ID = r"(id|ids|idx|no|nr|num|number|key|code|uuid)"
_USERS = (
    "user|customer|cust|member|reader|visitor|account|client|patron|borrower|person|shopper|buyer"
    "|reviewer|viewer|listener|subscriber|student|player|u"
)
_ITEMS = (
    "item|product|movie|book|article|question|paper|doc|document|song|track|video|film|post|game"
    "|business|recipe|anime|content|news|course|listing|stock|show|album|artist|job|work|i"
)
_TEXTS = (
    "title|name|headline|description|abstract|text|summary|body|plot|overview|synopsis|genres?"
    "|category|categories|authors?|keywords|tags?|subjects?"
)
# For each role, its patterns from the most telling to the least.
ROLES = {
    "user": (rf"({_USERS}){_ID}", rf"({_USERS})(name)?", r"session(id)?|e?mail"),
    "item": (
        rf"({_ITEMS}){_ID}|isbn(10|13)?|asin|sku|doi|ean|upc|barcode|pmid",
        rf"({_ITEMS})",
    ),
    "id": (rf"{_ID}|identifier",),
    "rating": (rf"({_USERS}|{_ITEMS}|review|star)?(ratings?|stars)", r"score|overall|liked?"),
    "count": (
        r"(play|click|view|listen|purchase)?counts?|plays|clicks|views|listens|quantity|qty",
        r"weight|confidence",
    ),
    "time": (r"timestamp|datetime|time|date|ts|when", r".*(timestamp|date|time)|.*edat"),
    "date": (
        r"(date|time)?(first)?(added|created?|creation|listed|posted|available)(at|on|date|time)?(stamp)?(utc|ts)?",
        r"(date|time)?(pub|publish|published|publication|released?|launch(ed)?|upload(ed)?)(at|on|date|time)?(stamp)?",
        r"timestamp|datetime|date|time",
    ),
    "title": (rf"({_ITEMS})?title", rf"({_ITEMS})?name|headline"),
    "text": (rf"({_ITEMS})?({_TEXTS})",),
    "tag": (r"tags?|tagname|labels?|keywords?|category|categories|genres?",),
}
_NOT_TEXT_NAME = re.compile(
    r"(^|[\W_])(id|ids|uuid|guid|url|uri|link|href|date|timestamp)($|[\W_])", re.IGNORECASE
)
_NOT_TEXT_CAMEL = re.compile(r"[a-z](Id|ID|Url|URL|Link|Date)$")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"([T ,]+\d{1,2}:\d\d.{0,22})?"
LOOKS = {
    "number": r"[-−+($€£]{0,2}\s?(\d([\d.,]|\s\d{3})*|\.\d+)(e[-+]?\d+)?\s?[-%€)]?|true|false",
    "link": r"([a-z][a-z0-9+]*://|www\.|/\w).*|\S+\.(jpe?g|png|gif|webp|pdf|html?)",
    "date": (
        rf"([a-z]{{3,9}},? )?(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[- .]+{_MONTH}[- ,]+\d{{2,4}}"
        rf"|{_MONTH} \d\d?,? \d{{4}}){_CLOCK}"
    ),
    "code": r"(?=.*\d)[a-z\d]+([-_.:/][a-z\d]+)*",
}


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def candidates(role: str, names: Sequence[str]) -> list[str]:
    """The names that fit `role` best."""
    for pattern in ROLES[role]:
        if found := [name for name in names if re.fullmatch(pattern, plain(name))]:
            return found
    return []


def is_usual(name: str) -> bool:
    """Whether a cell is a column's name beyond reasonable doubt."""
    # The looser pattern for times would match ordinary titles, such as "Once upon a time".
    patterns = [p for role, own in ROLES.items() for p in own[: 1 if role == "time" else None]]
    return len(plain(name)) > 1 and any(re.fullmatch(p, plain(name)) for p in patterns)


def named_as_not_text(name: str) -> bool:
    return bool(_NOT_TEXT_NAME.search(name) or _NOT_TEXT_CAMEL.search(name))


def look_of(cells: Sequence[str], share: float = 0.9) -> str:
    """What this share of some non-empty cells are: a key of `LOOKS`, "text" or "nothing"."""
    cells = [cell for cell in cells if cell.casefold() not in ("na", "n/a", "nan", "null", "none")]
    if not cells:
        return "nothing"
    for look in ("date", "number", "link", "code"):
        pattern = re.compile(LOOKS[look], re.IGNORECASE)
        fitting = sum(
            len(cell) < 500 and bool(pattern.fullmatch(normalize("NFKC", cell))) for cell in cells
        )
        if fitting >= share * len(cells):
            return look
    return "text"
