"""The twin of `data.attributes`, in TensorFlow ops: from cells as shops write them, to blocks."""

import re
from collections import defaultdict
from datetime import UTC, datetime

import numpy as np
import tensorflow as tf

from cdlkeras.data.attributes import amounts, cells
from cdlkeras.data.attributes.column import BIN_PLACES, BIN_SHARPNESS, Column
from cdlkeras.data.attributes.dates import SPREADSHEET_1927, SPREADSHEET_1970, SPREADSHEET_2070
from cdlkeras.data.times import DAY
from cdlkeras.serving import kept
from cdlkeras.serving.tokenizer import folded

_ISO_DATE = (
    r"([12]\d{3})(?:-(0[1-9]|1[0-2])(?:-(0[1-9]|[12]\d|3[01])"
    r"(?:[t ]([01]?\d|2[0-3]):([0-5]\d).*)?)?)?"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# How other spellings become ISO's, once "March" has become "m3".
_RESPELLINGS = {
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ": "",
    r"(\d)(?:st|nd|rd|th)\b(?: of)?": r"\1",
    r"^m(\d+) (\d\d?),? (\d{4})": r"\3-\1-\2",
    r"^(\d\d?)[- .]+m(\d+)[- ,]+(\d{4})": r"\3-\2-\1",
    r"^m(\d+),? (\d{4})$": r"\2-\1",
    r"^(\d{4})[/.](\d\d?)[/.](\d\d?)": r"\1-\2-\3",
    r"^(\d{4})/(\d\d?)$": r"\1-\2",
    r"^(\d\d?)/(\d{4})$": r"\2-\1",
    # A number above 12 is the day, whichever order the column has.
    r"^(1[3-9]|[23]\d)[-/.](\d\d?)[-/.](\d{4})": r"\3-\2-\1",
    r"^(\d\d?)[-/.](1[3-9]|[23]\d)[-/.](\d{4})": r"\3-\1-\2",
}
_DAY_AND_MONTH = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})"
_FIRST_YEAR = 1000
_MONTH_STARTS = np.arange("1000-01", "3000-02", dtype="M8[M]").astype("M8[s]").astype(np.float64)
_NAN = np.float64(np.nan)


class ColumnBlock(tf.Module):
    """Encodes one column's cells as `Column.block` does."""

    def __init__(self, column: Column) -> None:
        self._column = column
        self.categories = kept.table(column.categories)

    def encode(self, texts: tf.Tensor) -> tuple[tf.SparseTensor, tf.Tensor]:
        """Return the block, `[items, width]`, and which filled cells could not be read."""
        column = self._column
        if not column.is_ordered:
            return self._memberships(texts), tf.zeros_like(texts, tf.bool)
        texts = tf.strings.strip(texts)
        numbers = _dates(texts, column) if column.kind == "date" else _numbers(texts, column)
        is_known = ~tf.math.is_nan(numbers)
        places = _interpolated(tf.where(is_known, numbers, tf.zeros_like(numbers)), column)
        bins = tf.exp(-tf.square(BIN_SHARPNESS * (places[:, None] - BIN_PLACES)))
        bins = tf.where(is_known[:, None], tf.math.l2_normalize(bins, axis=1), 0.0)
        return tf.sparse.from_dense(bins), ~is_known & (texts != "")

    def _memberships(self, texts: tf.Tensor) -> tf.SparseTensor:
        if self._column.wrapped:
            unwrapping = {f"^{cells.WRAPPED}$": r"\1\2", cells.ENTRY: r"\1\2\3|"}
            entries = _respelled(texts, unwrapping)
            texts = tf.where(_matches(texts, cells.WRAPPED), entries, texts)
        one_separator = tf.strings.regex_replace(
            texts, f"[{re.escape(self._column.separators)}]", "|"
        )
        values = tf.strings.split(one_separator, "|")
        positions = values.with_values(self.categories.lookup(_tidied(values.values)))
        members = counted(tf.ragged.boolean_mask(positions, positions >= 0), self._column.width)
        rows = members.indices[:, 0]
        sizes = tf.math.segment_sum(tf.ones_like(members.values), rows)
        return members.with_values(tf.math.rsqrt(tf.gather(sizes, rows)))


def counted(positions: tf.RaggedTensor, width: int) -> tf.SparseTensor:
    """Count how often each row holds each position, as a sparse `[rows, width]`."""
    entries, _, counts = tf.unique_with_counts(
        tf.sort(positions.value_rowids() * width + positions.values)
    )
    indices = tf.stack([entries // width, entries % width], axis=1)
    return tf.SparseTensor(
        indices, tf.cast(counts, tf.float32), tf.stack([positions.nrows(), width])
    )


def _tidied(texts: tf.Tensor) -> tf.Tensor:
    return tf.strings.strip(tf.strings.regex_replace(folded(texts), r"\s+", " "))


def _group(texts: tf.Tensor, pattern: str, number: int) -> tf.Tensor:
    """Pick one group out of texts that all match the pattern."""
    return tf.strings.regex_replace(texts, f"^{pattern}$", rf"\{number}")


def _matches(texts: tf.Tensor, pattern: str) -> tf.Tensor:
    return tf.strings.regex_full_match(texts, pattern)


def _respelled(texts: tf.Tensor, respellings: dict[str, str]) -> tf.Tensor:
    for pattern, respelled in respellings.items():
        texts = tf.strings.regex_replace(texts, pattern, respelled)
    return texts


def _looked_up(texts: tf.Tensor, numbers: dict[str, float], otherwise: float) -> tf.Tensor:
    is_each = texts[:, None] == list(numbers)
    found = tf.reduce_sum(
        tf.cast(is_each, tf.float64) * np.array([*numbers.values()], float), axis=1
    )
    return tf.where(tf.reduce_any(is_each, axis=1), found, np.float64(otherwise))


def _numbers(texts: tf.Tensor, column: Column) -> tf.Tensor:
    """Read amounts and durations as `amounts.number_in` does."""
    is_short = tf.strings.length(texts, "UTF8_CHAR") <= amounts.LONGEST_VALUE
    texts = _tidied(texts)
    texts = tf.where(_matches(texts, amounts.FREE), "0", texts)
    texts = _respelled(tf.where(is_short, texts, ""), amounts.RESPELLINGS[column.rules])
    numbers = _amounts(texts, column)
    second = amounts.seconds_in_unit(column.unit, column.rules)
    if second:
        numbers = tf.where(tf.math.is_nan(numbers), second * _durations(texts), numbers)
    return tf.where(tf.abs(numbers) < amounts.LARGEST, numbers, _NAN)


def _amounts(texts: tf.Tensor, column: Column) -> tf.Tensor:
    pattern = amounts.AMOUNT[column.rules]
    is_amount = _matches(texts, pattern)
    texts = tf.where(is_amount, texts, "0")
    outer_sign, prefix, inner_sign, digits, exponent, suffix = (
        _group(texts, pattern, number) for number in range(1, 7)
    )
    prefix, suffix = (tf.strings.regex_replace(unit, r"\.+$", "") for unit in (prefix, suffix))

    factor = _looked_up(prefix, amounts.factors_of(column.unit, amounts.FIRST_RULES), np.nan)
    if column.rules > amounts.FIRST_RULES:
        factor *= _looked_up(suffix, amounts.MULTIPLIERS, 1)
    of_suffix = _looked_up(suffix, amounts.factors_of(column.unit, column.rules), np.nan)
    size = tf.strings.to_number(_with_point(digits, column.decimal_mark) + exponent, tf.float64)
    size *= tf.where(prefix != "", factor, of_suffix)
    is_negative = (inner_sign != "") | _matches(outer_sign, "[-−]")
    return tf.where(is_amount, tf.where(is_negative, -size, size), _NAN)


def _durations(texts: tf.Tensor) -> tf.Tensor:
    is_duration = _matches(texts, amounts.DURATION) & _matches(texts, r".*\d.*")
    texts = tf.where(is_duration, texts, "0s")
    seconds = tf.add_n(
        [
            length * tf.strings.to_number("0" + _group(texts, amounts.DURATION, number), tf.float64)
            for number, length in enumerate(amounts.SECONDS_OF_PARTS, 1)
        ]
    )
    return tf.where(is_duration, seconds, _NAN)


def _with_point(digits: tf.Tensor, usual_mark: str) -> tf.Tensor:
    """Spell digits with a decimal point and nothing else, as Python reads them."""
    ends_with_comma = _matches(digits, r".*,[^.,]*")
    last_mark_repeats = _matches(digits, r".*\..*\.[^.,]*|.*,.*,[^.,]*")
    has_decimal_comma = tf.where(
        _matches(digits, amounts.COULD_BE_THOUSANDS),
        usual_mark == ",",
        ends_with_comma != last_mark_repeats,
    )
    marked = tf.where(
        has_decimal_comma,
        tf.strings.regex_replace(digits, ",", "#", replace_global=False),
        tf.strings.regex_replace(digits, r"\.", "#", replace_global=False),
    )
    return "0" + tf.strings.regex_replace(tf.strings.regex_replace(marked, r"[^\d#]", ""), "#", ".")


def _dates(texts: tf.Tensor, column: Column) -> tf.Tensor:
    """Read dates as `dates.seconds_in` does, as far as docs/saved-model.md says."""
    seconds = _seconds(_as_iso(texts, column))
    if not column.last_year:
        return seconds
    is_number = _matches(texts, r"\d{5,13}(\.\d+)?")
    numbers = tf.strings.to_number(tf.where(is_number, texts, "0"), tf.float64)
    is_day = (numbers > SPREADSHEET_1927) & (numbers < SPREADSHEET_2070)
    seconds = tf.where(is_day, (numbers - SPREADSHEET_1970) * DAY, seconds)
    seconds = tf.where((numbers > 1e8) & (numbers < 1e10), numbers, seconds)
    return tf.where(numbers > 1e11, numbers / 1000, seconds)


def _as_iso(texts: tf.Tensor, column: Column) -> tf.Tensor:
    """Respell dates such as "Mar 4, 2026", "4 March 26" and "03/04/2026" as "2026-03-04"."""
    texts = tf.strings.lower(texts)
    for number, month in enumerate(_MONTHS, 1):
        texts = tf.strings.regex_replace(texts, rf"\b{month}[a-z]*\.?", f"m{number}")
    if column.last_year:
        texts = _respelled(
            texts, {r"^((?:19|20)\d\d)(\d\d)(\d\d)$": r"\1-\2-\3", r"^(m\d+-\d\d)$": r"1-\1"}
        )
    # Without a last year, Python takes the nearest to now.
    texts = _respelled(texts, _centuries(column.last_year or datetime.now(UTC).year + 49))
    order = r"\3-\2-\1" if column.day_first else r"\3-\1-\2"
    texts = _respelled(texts, _RESPELLINGS | {_DAY_AND_MONTH: order})
    return tf.strings.regex_replace(texts, r"-(\d)\b", r"-0\1")


def _centuries(last_year: int) -> dict[str, str]:
    """Make the respellings that give a year of two digits its century."""
    years: dict[int, list[str]] = defaultdict(list)
    for year in range(last_year - 99, last_year + 1):
        years[year // 100].append(f"{year % 100:02}")
    before = r"\d\d?[-/.]\d\d?[-/.]|\d\d?[- ]m\d+,?[- ]|m\d+ \d\d?,? "
    # RE2 reads only one digit after a backslash.
    return {
        rf"^({before})({'|'.join(own)})( |$)": rf"\1{century}\2\3" for century, own in years.items()
    }


def _seconds(texts: tf.Tensor) -> tf.Tensor:
    """Read ISO dates to the minute, as UTC. Anything else is NaN."""
    is_date = _matches(texts, _ISO_DATE)
    texts = tf.where(is_date, texts, "1970")
    year, month, day, hour, minute = (
        tf.strings.to_number("0" + _group(texts, _ISO_DATE, number), tf.int64)
        for number in range(1, 6)
    )
    months = 12 * (year - _FIRST_YEAR) + tf.maximum(month - 1, 0)
    minutes = (24 * tf.maximum(day - 1, 0) + hour) * 60 + minute
    seconds = tf.gather(_MONTH_STARTS, months) + tf.cast(60 * minutes, tf.float64)
    is_in_month = seconds < tf.gather(_MONTH_STARTS, months + 1)
    return tf.where(is_date & is_in_month, seconds, _NAN)


def _interpolated(numbers: tf.Tensor, column: Column) -> tf.Tensor:
    """Do what `Column.place_of` does, as a sum of the steps between the knots."""
    knots = np.array(column.knots)
    steps = (numbers[:, None] - knots[:-1]) / np.diff(knots)
    climbed = tf.reduce_sum(tf.clip_by_value(steps, 0, 1) * np.diff(column.places), axis=1)
    return tf.cast(column.places[0] + climbed, tf.float32)
