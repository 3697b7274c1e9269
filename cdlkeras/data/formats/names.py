"""The usual names of columns, and the usual looks of their values."""

import re
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations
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
_CODES = "isbn(10|13)?|asin|sku|doi|ean|upc|barcode|pmid"
_TEXTS = (
    "title|name|headline|description|abstract|text|summary|body|plot|overview|synopsis|genres?"
    "|category|categories|authors?|keywords|tags?|subjects?"
)
# For each role, its patterns from the most telling to the least.
ROLES = {
    "user": (
        rf"({_USERS}){_ID}",
        rf"({_USERS})(name)?|distinctid",
        rf"(customer|user|buyer)?e?mail(address)?|(anonymous|device|cookie|household|card|partner){_ID}",
        r"(session|visit|playlist)(id)?|playlistname",
    ),
    "item": (
        rf"(?!postcode)({_ITEMS})s?{_ID}|{_CODES}",
        rf"({_ITEMS})",
        rf"(line|order)?items?{_ID}?|variant{_ID}",
        rf"(line|order)?({_ITEMS})s?(title|name)",
    ),
    "items": (
        rf"(liked|viewed|purchased)?({_ITEMS})(s|ids|list|idlist)|history|likes|basket|sequence",
    ),
    "id": (rf"{_ID}|identifier",),
    "rating": (rf"({_USERS}|{_ITEMS}|review|star)?(ratings?|stars)", r"score|overall|liked?"),
    "response": (
        r"(is|has|was|did)?(click|like|watch|purchase?|bought|convert|recommend|interact|read|relevan|vote)(e?d|t|ce|dup)?"
        r"|label|target|response|y|thumbs?(up)?",
        r"\w*(feedback|rating|score|grade|vote|value|preference|evaluation)s?",
    ),
    "count": (
        r"(play|click|view|listen|purchase)?counts?|plays|clicks|views|listens|quantity|qty",
        r"weight|confidence|(line|order)?(item)?(quantity|qty)(ordered|purchased)?",
    ),
    "span": (
        r"(play|watch|dwell|view|listen|read|total)(ing)?time\w*"
        r"|(hours|minutes|seconds|ms)(played|watched|listened|spent)|hours|minutes",
    ),
    "event": (
        rf"({_USERS})?(event|action|behaviou?r|interaction|activity|reaction|feedback)(type|name|kind)?",
    ),
    "order": (
        rf"(order|invoice|transaction|basket|cart|receipt|checkout|purchase|sale){_ID}",
        r"order|invoice|transaction|basket|cart|receipt",
        rf"\w*(order|invoice|transaction|basket|receipt|bill|ticket){_ID}",
    ),
    "status": (
        r"\w*(status|state)",
        r"(is|was|date)?(cancel(l?ed|l?ation)?|refund(ed)?|voided|failed|withdr(awn|awal|ew)"
        r"|(un|de|dis)(regist(ered|ration)|enroll?(ed|ment))|dropped(out)?|dropout)(at|on|date|time)?",
    ),
    "time": (r"timestamp|datetime|time|date|ts|when", r".*(timestamp|date|time)|.*edat"),
    "date": (
        r"(date|time)?(first)?(added|created?|creation|listed|posted|available)"
        r"(at|on|date|time)?(stamp)?(utc|ts)?",
        r"(date|time)?(pub|publish|published|publication|released?|launch(ed)?|upload(ed)?)"
        r"(at|on|date|time)?(stamp)?",
        r"timestamp|datetime|date|time",
    ),
    "personal": (
        rf"({_USERS.removesuffix('|u')}|bill|ship|review|comment|contact|first|last|full|profile)\w*"
        r"|\w*(address|street|zip|postcode|postalcode|phone|mail)\w*",
    ),
    "title": (rf"({_ITEMS})?title", rf"(line|order)?({_ITEMS})?name|headline"),
    "text": (rf"({_ITEMS})?({_TEXTS})",),
    "tag": (r"tags?|tagname|labels?|keywords?|category|categories|genres?",),
}
# The looser patterns would match ordinary cells, such as "Once upon a time" and "view".
_STRICT_PATTERNS = [
    pattern
    for role in ("item", "id", "rating", "count", "title", "text", "tag")
    for pattern in ROLES[role][:2]
]
_USUAL = re.compile("|".join([*ROLES["user"], *_STRICT_PATTERNS, ROLES["time"][0]]))
_FIT_OF_PATTERNS = (1, 0.7, 0.55, 0.4)
_OTHER_WORDS_FOR_ID = ("objectid", "oid", "guid", "uid", "uri", "urn", "hash", "ref")
_BRACKETED = re.compile(r"\s*\(.*\)\s*$")
_MEASURE = re.compile(
    r"\b(price|cost|total|amount|discount|tax|fee|freight|shipping|payment|revenue|profit|margin"
    r"|postage|charge|tip|instal?lment|year|quarter|month|week|\w*day\w*|dow|hour|age|pos|position|rank"
    r"|index|size)s?\b"
)
_DURATION = re.compile(r"\b(duration|dwell|time spent|hours|hrs|minutes|mins|seconds|secs|ms)\b")
_NOT_OF_USE = re.compile(r"\b(since|until|ago|to|wait\w*|load\w*|deliver\w*|latency|session)\b")
_PHONE_NAME = re.compile(r"\b(\w*phone|tel|fax|mobile|contact)\b")
_PHONE_NUMBER = re.compile(r"[+(]*(\d[\s()./-]*){7,}((x|ext\.?) ?\d+)?")
_NOT_TEXT_NAME = re.compile(
    r"(^|[\W_])(id|ids|uuid|guid|url|uri|link|href|date|timestamp)($|[\W_])", re.IGNORECASE
)
_NOT_TEXT_CAMEL = re.compile(r"[a-z](Id|ID|Url|URL|Link|Date)$")
_NO_VALUE = re.compile(
    r"|NULL|null|NaN|nan|NaT|N/A|n/a|<NA>|\\N|undefined|\(not set\)|#(N/A|[A-Z/0]+[!?])"
)
_TYPE = re.compile(r":\s*(token|float|int|str|string|text|long|double|bool)\d*(_seq)?$")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"([T ,]+\d{1,2}:\d\d.{0,22})?"
LOOKS = {
    "number": r"[-−+($€£]{0,2}\s?(\d([\d.,]|\s\d{3})*|\.\d+)(e[-+]?\d+)?\s?[-%€)]?"
    r"|true|false|yes|no",
    "link": r"([a-z][a-z0-9+]*://|www\.|/\w).*|\S+\.(jpe?g|png|gif|webp|pdf|html?)",
    "date": (
        rf"([a-z]{{3,9}},? )?(\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[- .]+{_MONTH}[- ,]+\d{{2,4}}"
        rf"|{_MONTH} \d\d?,? \d{{4}}){_CLOCK}"
    ),
    "code": r"(?=.*\d)#?[a-z\d]+([-_.:/][a-z\d]+)*",
    "mail": r"[^@\s]+@[^@\s]+\.\w+",
}


_ID_LIKE = re.compile(f"{LOOKS['code']}|{LOOKS['link']}", re.IGNORECASE)


def plain(name: str) -> str:
    """Spell a name without case, punctuation, or the type that some add: "user_id:token"."""
    return re.sub(r"[\W_]+", "", _TYPE.sub("", name.casefold()))


def words_of(name: str) -> str:
    """Spell a name as lower-case words: "userId" and "user_id" give "user id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def split_ids(cell: str) -> list[str]:
    """Split a cell that lists ids, however they are set apart."""
    return re.findall(r"""[^\s|,;\[\]{}"']+""", cell)


def candidates(role: str, names: Sequence[str]) -> list[str]:
    """Find the names that fit `role` best as a whole. That of an object's field needs no path."""
    for pattern in ROLES[role]:
        fitting = [
            name
            for name in names
            if any(re.fullmatch(pattern, spelling) for spelling in _whole_spellings(name))
        ]
        if fitting:
            return fitting
    return []


def _whole_spellings(name: str) -> set[str]:
    """Spell a name with its path and without; but "customer.name" is never just "name"."""
    path, _, field = name.rpartition(".")
    if re.fullmatch(ROLES["personal"][0], plain(path)):
        return {plain(name)}
    return {plain(name), plain(field), plain(_BRACKETED.sub("", field))}


@lru_cache(4096)
def name_fit(role: str, name: str) -> float:
    """Judge a name from 0 to 1, by its words wherever they stand: "user_pseudo_id", "id_product".

    The last word says what the column is, and passing over any other word costs a little.
    """
    words = words_of(_TYPE.sub("", name[:200])).split()
    is_a_count = bool(re.match(r"(num|number|no|nr) .*s$", " ".join(words)))  # as "num_tracks"
    if words and re.fullmatch(_ID, words[0]) and not is_a_count:
        words = [*words[1:], words[0]]
    if len(words) > 1 and words[-1] in _OTHER_WORDS_FOR_ID:
        words[-1] = "id"
    qualifiers = words[-5:-1]
    worth_of_spelling = dict.fromkeys(_whole_spellings(name), 1.0)
    for count in range(len(qualifiers) + 1):
        for kept in combinations(qualifiers, count):
            spelling = "".join([*kept, *words[-1:]])
            worth_of_spelling.setdefault(spelling, 1 if count == len(qualifiers) else 0.8)
    fits = [
        pattern_fit * worth
        for pattern, pattern_fit in zip(ROLES[role], _FIT_OF_PATTERNS, strict=False)
        for spelling, worth in worth_of_spelling.items()
        if re.fullmatch(pattern, spelling)
    ]
    return max(fits, default=0)


def has_role(name: str) -> bool:
    """Tell whether an object's field is worth a column of its own."""
    roles = ("user", "item", "time", "event", "order", "status")
    return is_usual(name) or any(name_fit(role, name) for role in roles)


def is_usual(name: str) -> bool:
    """Tell whether a cell is a column's name beyond reasonable doubt."""
    return len(name) < 80 and len(plain(name)) > 1 and bool(_USUAL.fullmatch(plain(name)))


def named_as_not_text(name: str) -> bool:
    """Tell whether a name is that of an id, a link or a date."""
    return bool(_NOT_TEXT_NAME.search(name) or _NOT_TEXT_CAMEL.search(name))


def named_as_id(name: str) -> bool:
    """Tell whether a name is that of some id, of whatever."""
    words = words_of(name.rpartition(".")[2]).split() or [""]
    is_short_form = bool(re.fullmatch(r"[a-z]id", words[-1]))  # as "pid"
    ends = (words[0], words[-1])
    return is_short_form or words[-1] in _OTHER_WORDS_FOR_ID or any(map(_is_id_word, ends))


def _is_id_word(word: str) -> bool:
    return word in ("id", "uuid", "key", "code")


def named_as_measure(name: str) -> bool:
    """Tell whether a name is that of money, a part of the calendar, or a place in a list."""
    return bool(_MEASURE.search(words_of(name)))


def named_as_duration(name: str) -> bool:
    """Tell whether a name is that of a length of time that may have been spent on an item."""
    words = words_of(name)
    return bool(_DURATION.search(words) and not _NOT_OF_USE.search(words))


def holds_phone_numbers(name: str, cells: Sequence[str]) -> bool:
    """Judge by the name and the cells together, since a "phone" may be the one that a case fits."""
    if not _PHONE_NAME.search(words_of(name)):
        return False
    filled = [cell for cell in cells if not is_blank(cell)]
    return sum(bool(_PHONE_NUMBER.fullmatch(cell[:50])) for cell in filled) > len(filled) / 2


def is_blank(cell: str) -> bool:
    """Tell whether a cell that should hold a number, a date or a word says that it has none."""
    return cell.casefold() in ("", "na", "none", "-", "?") or is_no_id(cell)


def is_no_id(cell: str) -> bool:
    """Recognise what programs write for a missing value. "NA" and "None" could be names."""
    return bool(_NO_VALUE.fullmatch(cell))


def look_of(cells: Sequence[str], share: float = 0.9) -> str:
    """Say what this share of filled cells are: a key of `LOOKS`, "codes", "text" or "nothing"."""
    cells = [cell for cell in cells if not is_blank(cell)]
    if not cells:
        return "nothing"
    for look in ("date", "number", "link", "code", "mail"):
        pattern = re.compile(LOOKS[look], re.IGNORECASE)
        fitting = sum(
            len(cell) < 500 and bool(pattern.fullmatch(normalize("NFKC", cell))) for cell in cells
        )
        if fitting >= share * len(cells):
            return look
    # A list of ids has no more to say than one id.
    id_lists = sum(map(_lists_ids, cells))
    single_ids = sum(bool(_ID_LIKE.fullmatch(cell)) for cell in cells) if id_lists else 0
    return "codes" if id_lists + single_ids >= share * len(cells) else "text"


def _lists_ids(cell: str) -> bool:
    tokens = split_ids(cell[:500])
    checked = tokens[: max(len(tokens) - 1, 2)]  # the last of many may have been cut short
    return len(tokens) > 1 and all(map(_ID_LIKE.fullmatch, checked))
