"""Decides which columns of the item table hold numbers, dates, categories and pictures."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cdlkeras.data.attributes.attributes import Attributes
from cdlkeras.data.attributes.column import Column, Kind
from cdlkeras.data.columns.writing import column_of_kind, some_filled
from cdlkeras.data.formats.names import candidates, holds_phone_numbers, look_of, words_of
from cdlkeras.data.pictures.files import URL

FROM_LIKES = "it follows from the likes, and a new item would have none"

_MOSTLY = 0.8  # of the filled cells, so that "Coming soon" costs only its own
_MANY_VALUES = 12  # more than a set of sizes has, so that half of the cells are enough
_LEAST_REPEATED = 0.1  # of a category column's values
_LONGEST_CATEGORY = 60
_LEAST_TO_JUDGE = 20  # items, before their values can show an id or a count of likes
_CODE_DIGITS = 6
_NEVER_REPEATED = 100  # so many whole numbers that measure something would have a tie
_COUNT_CORRELATION = 0.6
_ANY_CORRELATION = 0.9

_PICTURE_FILE = re.compile(r".+\.(jpe?g|png|webp|gif|bmp|tiff?|avif)", re.IGNORECASE)
_CODE_NAME = re.compile(
    r"\b(id|(?:imdb|tmdb|app|uu|gu|item|product)id|ids|idx|index|key|\w*code|sku|ean\d*|upc|gtin\d*"
    r"|isbn\d*|issn|asin|mpn|zip|postal|plz|ref|reference|serial|unnamed|row)\b|\b(no|nr|num|number)$"
)
# A number under such a name stands for one of them.
_KIND_NAME = re.compile(
    r"\b(brand|\w*category|genre|type|class|group|department|aisle|model|colou?r|supplier|vendor"
    r"|seller|merchant|store|manufacturer|publisher|author|region|country|language)$"
)
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_DATE_NAME = re.compile(r"\bdate\b|ed (at|on)$")
_YEAR = re.compile(r"[12]\d{3}(\.0)?")
_STARTS_AS_NUMBER = re.compile(r"(.{0,30}\(|[#<>])? ?\d.{0,40}$")
_LIST_NAME = re.compile(r"\b(ids|\w*categories|genres|tags|labels)$")
_START_OF_A_CODE = re.compile(r"0\d(?!:)|\+\d[\d ]{7}")  # a padded number, or a country's prefix
_QUANTITY_NAME = re.compile(
    r"\b(price|cost|msrp|amount|budget|salary|rent|year|weight|size|length|width|height|area"
    r"|duration|runtime|pages|mileage|age|paid)\b"
)
_SUCCESS_NAME = re.compile(
    r"\b(sales|gmv|turnover|downloads|installs|owners|popular(ity)?|trending"
    r"|(best|top) ?sellers?)\b"
)
# These tell of success only as numbers or dates: "stars" may be a cast, and a "rating" PG-13.
_SUCCESS_NAME_OF_A_NUMBER = re.compile(
    r"\b(sold|orders|purchases|revenue|gross|views|clicks|plays|likes|favou?rites|followers"
    r"|members|votes?|ratings?|reviews?|stars|rank|updated|modified)\b"
)
# A cell such as "100+ sold", "(12 reviews)" or "4.2 out of 5 stars".
_OUTCOME = re.compile(
    r"\D{0,12}\d[\d.,]* ?[km]?\+?( \w+){0,2} ?\b(sold|bought|orders|reviews?|ratings?|votes?|views"
    r"|likes|downloads|installs)\b[^,]{0,20}"
    r"|\D{0,6}\d([.,]\d+)? ?(/|out of) ?(5|10)([.,]0)?\b\D{0,20}"
    r"|\d[.,]\d stars?|sold \d.{0,10}|[★☆]{5}",
    re.IGNORECASE,
)
_NOT_SUCCESS_NAME = re.compile(
    r"\b(price|tax|age|content|energy|power|parental|channel|region|unit|weight"
    r"|difficulty|level|condition)\b"
)


def found_column(name: str, cells: Sequence[str]) -> Column | None:
    """Tell a column's kind from its name and its cells. None if it is of no such kind."""
    filled = some_filled(cells)
    if not filled or holds_phone_numbers(name, filled):
        return None
    if _share(filled, _is_picture_file) >= _MOSTLY:
        return Column("picture")
    if len(set(filled)) == 1 and len(filled) == len(cells):
        return None

    if _tells_outcomes(name, filled, _OUTCOME):
        return Column("category", left_out=FROM_LIKES)

    for kind in ordered_kinds(name, filled):
        column = column_of_kind(kind, name, cells)
        if not _reads_enough(name, column, filled):
            continue
        if kind == "number" and _is_code(name, filled):
            break  # the items that share a code are still a category
        return _without_success(name, column)

    is_named_so = _SUCCESS_NAME_OF_A_NUMBER.search(words_of(name))
    if is_named_so and _tells_outcomes(name, filled, _STARTS_AS_NUMBER):
        return Column("category", left_out=FROM_LIKES)
    column = column_of_kind("category", name, cells)
    return _without_success(name, column) if _holds_categories(name, filled, column) else None


def _tells_outcomes(name: str, cells: list[str], pattern: re.Pattern[str]) -> bool:
    words = words_of(name)
    is_exempt = _NOT_SUCCESS_NAME.search(words) or _QUANTITY_NAME.search(words)
    return not is_exempt and _share(cells, pattern.fullmatch) > 0.5


def ordered_kinds(name: str, cells: Sequence[str]) -> tuple[Kind, ...]:
    """List number and date, the likelier first. A mere number is a date only by its name."""
    look = look_of(cells[:200], share=0.5)
    is_named_so = bool(candidates("date", [name]) or _DATE_NAME.search(words_of(name)))
    if look == "number":
        are_years = _share(some_filled(cells) or [""], _YEAR.fullmatch) > 0.5
        return ("date", "number") if is_named_so and not are_years else ("number",)
    is_a_date = look == "date" or is_named_so
    return ("date", "number") if is_a_date else ("number", "date")


def _reads_enough(name: str, column: Column, cells: list[str]) -> bool:
    """Tell whether the cells that are no number or date are gaps, such as "Call for price"."""
    readable = {cell for cell in set(cells) if not column.cannot_read(cell)}
    share = _share(cells, readable.__contains__)
    is_named_so = candidates("date", [name]) if column.kind == "date" else "price" in words_of(name)
    return share >= _MOSTLY or (share > 0.5 and bool(is_named_so or len(readable) > _MANY_VALUES))


def _share(cells: list[str], test: Callable[[str], object]) -> float:
    return sum(count for cell, count in Counter(cells).items() if test(cell)) / len(cells)


def _is_picture_file(cell: str) -> bool:
    return bool(_PICTURE_FILE.fullmatch(cell)) and not URL.match(cell)


def _is_code(name: str, cells: list[str]) -> bool:
    """Tell whether digits name something, and do not measure it."""
    words = words_of(name)
    if _share(cells, _START_OF_A_CODE.match) > 1 - _MOSTLY:
        return True
    if _LIST_NAME.search(words) and any("," in cell for cell in cells):
        return True
    if _QUANTITY_NAME.search(words) and not words.endswith((" id", "code")):
        return False
    if _CODE_NAME.search(words) or not words:
        return True
    if _KIND_NAME.search(words) and all(map(str.isdecimal, cells)):
        return not re.match(r"(num|number|n|count) ", words)
    whole = [cell.replace(" ", "") for cell in cells if cell.replace(" ", "").isdecimal()]
    if len(whole) < max(_MOSTLY * len(cells), _LEAST_TO_JUDGE):
        return False
    lengths = set(map(len, whole))
    has_fixed_length = len(lengths) == 1 and min(lengths) >= _CODE_DIGITS
    has_no_tie = len(set(whole)) == len(whole)
    is_an_id = has_no_tie and (len(whole) >= _NEVER_REPEATED or sorted(whole, key=int) == whole)
    are_dates = candidates("date", [name]) or all(map(_COMPACT_DATE.fullmatch, whole))
    return (has_fixed_length or is_an_id) and not are_dates


def _without_success(name: str, column: Column) -> Column:
    """Leave a column out of learning if its name says that it follows from the likes."""
    words = words_of(name)
    is_named_so = _SUCCESS_NAME.search(words) or (
        column.is_ordered and _SUCCESS_NAME_OF_A_NUMBER.search(words)
    )
    if is_named_so and not _NOT_SUCCESS_NAME.search(words):
        return replace(column, left_out=FROM_LIKES)
    return column


def _holds_categories(name: str, cells: list[str], column: Column) -> bool:
    """Tell whether a column's values are short, and shared between items."""
    counts = Counter(value for cell in cells for value in column.values(cell))
    if not counts or look_of(cells[:200]) in ("link", "mail"):
        return False
    if _share(list(counts), lambda value: len(value) <= _LONGEST_CATEGORY) < _MOSTLY:
        return False
    repeated = sum(count for count in counts.values() if count > 1) / counts.total()
    return repeated >= _LEAST_REPEATED or bool(candidates("tag", [name]))


def without_counts_of_likes(
    attributes: Attributes, like_counts: np.ndarray, asked_for: Sequence[str]
) -> Attributes:
    """Leave out the numbers that rise and fall with the items' likes, whatever they are called."""
    columns = dict(attributes.columns)
    for name, column in attributes.columns.items():
        is_suspect = column.kind == "number" and not _QUANTITY_NAME.search(words_of(name))
        if is_suspect and name not in asked_for:
            numbers = column.numbers(attributes.cells[name])
            is_known = ~np.isnan(numbers)
            if _follows(numbers[is_known], like_counts[: len(numbers)][is_known]):
                columns[name] = replace(column, left_out=FROM_LIKES)
    return replace(attributes, columns=columns)


def _follows(numbers: np.ndarray, like_counts: np.ndarray) -> bool:
    if len(numbers) < _LEAST_TO_JUDGE or not (np.ptp(numbers) and np.ptp(like_counts)):
        return False
    correlation = np.corrcoef(_ranks(numbers), _ranks(like_counts))[0, 1]
    are_counts = bool(np.all((numbers >= 0) & (numbers % 1 == 0)))
    return abs(correlation) > _ANY_CORRELATION or (are_counts and correlation > _COUNT_CORRELATION)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Rank values, with ties in the middle. Importing SciPy's own would take a second."""
    ascending = np.sort(values)
    return np.searchsorted(ascending, values, "left") + np.searchsorted(ascending, values, "right")
