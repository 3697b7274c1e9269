"""From a text file's bytes to UTF-8, with a note of whatever had to be guessed or mended."""

import codecs
import re

from cdlkeras.errors import CDLError

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Those that exports are saved in. Rarer ones would win on short samples by chance.
_LEGACY = [
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 932, 949)),
    *("gb18030", "big5", "euc_jp", "koi8_r", "iso8859_2"),
]
_SAMPLE_BYTES = 1 << 18
_ENOUGH_TO_TELL = 40  # unusual characters, for telling Western accents from Eastern ones
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{4}|[^\W\d_][¡-¦¨ª-¬¯±-³µ¶¸-º¼-¿×÷�][^\W\d_]|[a-z][¹³¿][a-z]")


def line_at(data: bytes, position: int) -> int:
    """Find the number of the line that holds a position."""
    return data.count(b"\n", 0, position) + 1


def marked_encoding(data: bytes) -> str | None:
    """Recognise UTF-16 and UTF-32, by their mark or by their zero bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero byte beside every ASCII character.
    even = data[:200:2].count(0)
    odd = data[1:200:2].count(0)
    if max(even, odd) > len(data[:200]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def as_utf8(name: str, data: bytes, given: str | None) -> tuple[bytes, list[str]]:
    """Convert a file's bytes, and return them with notes for the report.

    `given` is for files that are not Unicode, so that it can serve one file of two.
    """
    try:
        named = codecs.lookup(given).name if given else None
    except LookupError:
        raise CDLError(f"Unknown encoding {given!r}. Try utf-8, cp1252 or cp1251.") from None
    marked = marked_encoding(data)
    if marked:
        return _converted(name, data, marked)
    if named and named.startswith(("utf-16", "utf-32", "iso2022", "utf-7")):
        return _converted(name, data, named)  # these can pass for UTF-8
    bad_byte = _first_bad_byte(data)
    if bad_byte is None:
        return data, []
    if _is_damaged_utf8(data):
        return _converted(name, data, "utf-8")
    if named:
        return _converted(name, data, named)
    guessed = _guessed_encoding(name, data, bad_byte)
    converted, notes = _converted(name, data, guessed)
    return converted, [f"not UTF-8, so read as {guessed} (--encoding)", *notes]


def _count_non_ascii(text: str) -> int:
    return len(text) - len(text.encode("ascii", "ignore"))


def _converted(name: str, data: bytes, encoding: str) -> tuple[bytes, list[str]]:
    """Decode the bytes. A few damaged characters are replaced; many show a wrong encoding."""
    try:
        return data.decode(encoding).encode(), []
    except UnicodeDecodeError as error:
        line = line_at(data, error.start)
    text = data.decode(encoding, "replace")
    damaged = text.count("\ufffd")
    if damaged > max(3, _count_non_ascii(text) / 2, len(text) / 1000):
        raise CDLError(
            f"{name}, line {line}: this is not {encoding}. Check --encoding, or leave it out."
        )
    return text.encode(), [f"replaced {damaged:,} damaged character(s), the first on line {line}"]


def _guessed_encoding(name: str, data: bytes, bad_byte: int) -> str:
    """Guess from the lines that are not ASCII, around the first byte that is not UTF-8."""
    nearby = data[max(bad_byte - 4096, 0) :][:_SAMPLE_BYTES]
    sample = b"\n".join(re.findall(rb"(?m)^.*[\x80-\xff].*", nearby))
    encoding = _legacy_encoding(sample or data[bad_byte : bad_byte + 4096])
    if not encoding:
        raise CDLError(
            f"{name}, line {line_at(data, bad_byte)}: this is not UTF-8 "
            f"(byte {data[bad_byte]:#04x}), nor clearly anything else. Save it as UTF-8, "
            "or name it with --encoding, such as cp1251."
        )
    return encoding


def _first_bad_byte(data: bytes) -> int | None:
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            return error.start
    return None


def _is_damaged_utf8(data: bytes) -> bool:
    """Tell whether most is valid. A legacy encoding is valid UTF-8 only here and there."""
    text = data.decode(errors="replace")
    damaged = text.count("\ufffd")
    return _count_non_ascii(text) - damaged >= damaged


def _legacy_encoding(sample: bytes) -> str | None:
    western = sample.decode("cp1252", "replace")
    unusual = _count_non_ascii(western)
    looks_western = len(_NOT_WESTERN.findall(western)) <= unusual / 20
    if looks_western and unusual < _ENOUGH_TO_TELL:
        return "cp1252"
    from charset_normalizer import from_bytes  # slow to import

    matches = list(from_bytes(sample, cp_isolation=_LEGACY, preemptive_behaviour=False))
    if not looks_western:
        return matches[0].encoding if matches else None
    # The library tells these alphabets apart by letter frequencies, which a title can upset.
    as_western = [match for match in matches if "cp1252" in match.could_be_from_charset]
    as_eastern = [match for match in matches if match.encoding in ("cp1250", "cp1254", "iso8859_2")]
    if not as_eastern:
        return "cp1252"
    eastern_merit = as_eastern[0].coherence - as_eastern[0].chaos
    if as_western and eastern_merit < as_western[0].coherence - as_western[0].chaos + 0.08:
        return "cp1252"
    return as_eastern[0].encoding
