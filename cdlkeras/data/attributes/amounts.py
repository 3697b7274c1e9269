"""Reads a cell as an amount, the way shops write prices, sizes and durations.

The SavedModel shares the patterns and the tables, so the patterns keep to what RE2 knows.
"""

import math
import re
import unicodedata
from functools import cache
from typing import NamedTuple

from price_parser import Price
from price_parser.parser import parse_number

FIRST_RULES = 1  # of the models of format 4, which know few currencies and no range or conversion
LATEST_RULES = 2
LONGEST_VALUE = 60
LARGEST = 1e30
FREE = r"free(?: (?:to play|to use|demo))?!?|gratis|gratuit|kostenlos"
COULD_BE_THOUSANDS = r"[1-9]\d{0,2}[.,]\d{3}"
SAME_CURRENCY = {"usd": "$", "us$": "$", "eur": "€", "gbp": "£", "jpy": "¥", "inr": "₹"}
MULTIPLIERS = {
    word: size
    for words, size in (
        ("k thousand", 1e3),
        ("万", 1e4),
        ("lac lacs lakh lakhs", 1e5),
        ("m mn mio mln million", 1e6),
        ("cr crore crores", 1e7),
        ("b bn mrd billion", 1e9),
    )
    for word in words.split()
}

_FIRST_PREFIX = r"(?:[a-z]{0,2}\$|[€£¥₹₩₽₺₪₫₴]|(?:usd|eur|gbp|chf|jpy|cny|inr|cad|aud|rs|rp|kr)\.?)"
_PREFIX = r"[^\d\s.,:+()−-]{1,5}\.?"
_DIGITS = r"(?:\d+|\d{1,3}(?:[ '’.,]\d{2,3})+)(?:[.,]\d+)?|[.,]\d+"
_SUFFIX = r"[^\d\s.,:/+()-][^\d\s]{0,11}"
# Its groups are a sign, a currency, a sign, the digits, an exponent and a unit.
AMOUNT = {
    rules: rf"([-−+]?)({prefix})? ?([-−]?)({_DIGITS})(e[-+]?\d{{1,3}})?(?:[.,]-)? ?({_SUFFIX})?"
    for rules, prefix in ((FIRST_RULES, _FIRST_PREFIX), (LATEST_RULES, _PREFIX))
}
_UP_TO = rf"(?: ?[-–—~] ?| to )(?:{_PREFIX} ?)?(?:[1-9](?:[\d.,'’ ]*\d)?|0?[.,]\d+)"
_UNIT = r"(?:[^\d\s-]{2,12}|[^\d\se-])"  # an "e" starts an exponent
# What comes off before a cell is read. A range is read as its start.
RESPELLINGS = {
    FIRST_RULES: {},
    LATEST_RULES: {
        r"^(?:from|starting at|up to|ab|about|approx\.?|ca\.|[~≈]):? ?": "",
        r"^([a-z]{2}) \$": r"\1$",
        r"(?:/-|:-|[.,][-–])$": "",
        r"(?: ?/ ?| per | an? )[a-z]+\.?$": "",
        r"sq\.? ?ft\.?$": "sqft",
        r"(\d ?)m2$": r"\1sqm",
        rf"^(\D{{0,7}}(?:{_DIGITS})){_UP_TO}( ?\D*)$": r"\1\2",
        rf"^(\D{{0,7}}(?:{_DIGITS}) ?{_UNIT}){_UP_TO}\D*$": r"\1",
        r"^(\d+):([0-5]\d):([0-5]\d)$": r"\1h\2m\3s",
        r"^(\d+):([0-5]\d)$": r"\1m\2s",
        r"^(\d+) ?h ?(\d\d)$": r"\1h\2m",
    },
}
DURATION = (
    r"(?:pt)?(?:(\d{1,9}) ?(?:h|hrs?|hours?)\.?,? ?)?(?:(\d{1,9}) ?(?:m|mins?|minutes?)\.?,? ?)?"
    r"(?:(\d{1,9}) ?(?:s|secs?|seconds?)\.?)?"
)
SECONDS_OF_PARTS = (3600, 60, 1)


def _units(**sizes: float) -> dict[str, float]:
    return {name: size for names, size in sizes.items() for name in names.split("_")}


_MEASURES = (
    _units(mm=0.001, cm=0.01, m=1, km=1000, inch_inches_in=0.0254, ft=0.3048),
    _units(mg=0.001, g_gr_gram_grams=1, kg_kgs=1000, oz=28.349523125, lb_lbs=453.59237),
    _units(ml=1, cl=10, l_litre_litres_liter_liters=1000),
    _units(kb=1e-6, mb=1e-3, gb=1, tb=1000),
    _units(
        s_sec_secs_second_seconds=1,
        m_min_mins_minute_minutes=60,
        h_hr_hrs_hour_hours=3600,
        day_days=86_400,
        week_weeks=604_800,
        month_months=2_629_800,
        year_years=31_557_600,
    ),
)


class Amount(NamedTuple):
    """A number as it was written. Its `digits` still have their commas, points and spaces."""

    sign: int
    digits: str
    exponent: str
    prefix: str
    suffix: str

    @property
    def unit(self) -> str:
        """Its currency, or else its measure."""
        unit = self.prefix or self.suffix
        return SAME_CURRENCY.get(unit, unit)


@cache
def factors_of(unit: str, rules: int) -> dict[str, float]:
    """List what may follow a number in a column of this unit, with what each makes it."""
    same = dict.fromkeys(
        ["", unit, *(name for name, own in SAME_CURRENCY.items() if own == unit)], 1.0
    )
    if rules == FIRST_RULES:
        return same
    for sizes in _MEASURES:
        if unit in sizes:
            return same | {name: size / sizes[unit] for name, size in sizes.items()}
    # Beside "720p" or "8W", a "K" or an "M" is no multiplier.
    return same if re.fullmatch("[a-z]", unit) else MULTIPLIERS | same


def is_measure(unit: str) -> bool:
    """Tell whether a unit is one of those that convert to each other."""
    return any(unit in sizes for sizes in _MEASURES)


def seconds_in_unit(unit: str, rules: int) -> float | None:
    """Tell what a second is in a column's unit. None if the column holds no durations."""
    return factors_of(unit, rules).get("seconds") if rules > FIRST_RULES else None


def _respelled(cell: str, rules: int) -> str:
    text = " ".join(unicodedata.normalize("NFKC", cell).casefold().split())
    if re.fullmatch(FREE, text):
        return "0"
    if not text.isdecimal():
        for pattern, respelled in RESPELLINGS[rules].items():
            text = re.sub(pattern, respelled, text, flags=re.ASCII)
    return text


def amount_in(cell: str, rules: int = LATEST_RULES) -> Amount | None:
    """Split a cell such as "$1,299.00" or "12,50 €" into its parts. None if it is no amount."""
    if len(cell) > LONGEST_VALUE:
        return None
    match = re.fullmatch(AMOUNT[rules], _respelled(cell, rules), re.ASCII)
    if not match:
        return None
    outer_sign, prefix, inner_sign, digits, exponent, suffix = match.groups("")
    is_negative = bool(inner_sign) or outer_sign in ("-", "−")
    return Amount(
        -1 if is_negative else 1, digits, exponent, prefix.rstrip("."), suffix.rstrip(".")
    )


def starts_with_currency(cell: str) -> bool:
    """Tell "KSh 20" from "Room 20"."""
    amount = amount_in(cell)
    if not (amount and amount.prefix):
        return False
    found = (Price.fromstring(text).currency or "" for text in (cell, cell.title()))
    is_known = any(amount.prefix.endswith(one.casefold().rstrip(".")) for one in found if one)
    return is_known or bool(re.fullmatch(_FIRST_PREFIX, amount.prefix))


def has_currency(cell: str) -> bool:
    """Tell whether a cell names a currency, before its number or after it."""
    return bool(Price.fromstring(cell).currency)


def decimal_mark_in(digits: str) -> str | None:
    """Tell whether "." or "," starts the decimals. None if "1,299" leaves that open."""
    marks = re.findall(r"[.,]", digits)
    if not marks:
        return None
    last = marks[-1]
    if marks.count(last) > 1:  # so it sets off thousands
        return "," if last == "." else "."
    return None if re.fullmatch(COULD_BE_THOUSANDS, digits) else last


def number_in(
    cell: str, decimal_mark: str = ".", unit: str = "", rules: int = LATEST_RULES
) -> float:
    """Read an amount in a column's `unit`, in one that converts to it, or in none. Else NaN."""
    amount = amount_in(cell, rules)
    factor = amount and _factor(amount, unit, rules)
    if not (amount and factor):
        return _duration_in(cell, unit, rules)
    mark = decimal_mark_in(amount.digits) or decimal_mark
    size = parse_number(re.sub("['’]", "", amount.digits), mark)
    number = (
        amount.sign * float(f"{size:f}{amount.exponent}") * factor if size is not None else math.nan
    )
    return number if abs(number) < LARGEST else math.nan


def _factor(amount: Amount, unit: str, rules: int) -> float | None:
    if not amount.prefix:
        return factors_of(unit, rules).get(amount.suffix)
    if amount.unit != unit:
        return None
    return MULTIPLIERS.get(amount.suffix, 1) if rules > FIRST_RULES else 1


def _duration_in(cell: str, unit: str, rules: int) -> float:
    """Read one of several parts, such as "1 hr 15 min", "3:45" or "PT1H30M"."""
    second = seconds_in_unit(unit, rules)
    if not second or len(cell) > LONGEST_VALUE:
        return math.nan
    match = re.fullmatch(DURATION, _respelled(cell, rules), re.ASCII)
    if not (match and any(match.groups())):
        return math.nan
    parts = zip(match.groups("0"), SECONDS_OF_PARTS, strict=True)
    return second * sum(int(count) * seconds for count, seconds in parts)
