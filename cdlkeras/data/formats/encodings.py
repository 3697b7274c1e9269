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
    return data.count(b"\n", 0, position) + 1


def marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero byte beside every ASCII character.
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > len(data[:200]) / 4 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def as_utf8(name: str, data: bytes, given: str | None) -> tuple[bytes, list[str]]:
    """`given` is for files that are not Unicode, so that it can serve one file of two."""
    try:
        named = given and codecs.lookup(given).name
    except LookupError:
        raise CDLError(f"Unknown encoding {given!r}. Try utf-8, cp1252 or cp1251.") from None
    encoding, notes = marked_encoding(data), []
    if not encoding and named and named.startswith(("utf-16", "utf-32", "iso2022", "utf-7")):
        encoding = named
    if not encoding:
        if (bad := _first_bad_byte(data)) is None:
            return data, []
        sample = b"\n".join(
            re.findall(rb"(?m)^.*[\x80-\xff].*", data[max(bad - 4096, 0) :][:_SAMPLE_BYTES])
        )
        encoding = "utf-8" if _is_damaged_utf8(data) else named
        if not encoding and not (encoding := _legacy_encoding(sample or data[bad : bad + 4096])):
            raise CDLError(
                f"{name}, line {line_at(data, bad)}: this is not UTF-8 "
                f"(byte {data[bad]:#04x}), nor "
                "clearly anything else. Save it as UTF-8, "
                "or name it with --encoding, such as cp1251."
            )
        if encoding not in (named, "utf-8"):
            notes = [f"not UTF-8, so read as {encoding} (--encoding)"]
    try:
        return data.decode(encoding).encode(), notes
    except UnicodeDecodeError as error:
        text, line = data.decode(encoding, "replace"), line_at(data, error.start)
    damaged = text.count("\ufffd")
    if (
        damaged > 3
        and damaged > (len(text) - len(text.encode("ascii", "ignore"))) / 2
        and len(text) < 1000 * damaged
    ):
        raise CDLError(
            f"{name}, line {line}: this is not {encoding}. Check --encoding, or leave it out."
        )
    return text.encode(), [
        *notes,
        f"replaced {damaged:,} damaged character(s), the first on line {line}",
    ]


def _first_bad_byte(data: bytes) -> int | None:
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            return error.start
    return None


def _is_damaged_utf8(data: bytes) -> bool:
    """Text in a legacy encoding is valid UTF-8 only here and there, by chance."""
    text = data.decode(errors="replace")
    damaged = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - damaged >= damaged


def _legacy_encoding(sample: bytes) -> str | None:
    western = sample.decode("cp1252", "replace")
    unusual = len(western) - len(western.encode("ascii", "ignore"))
    looks_western = len(_NOT_WESTERN.findall(western)) <= unusual / 20
    if looks_western and unusual < _ENOUGH_TO_TELL:
        return "cp1252"
    from charset_normalizer import from_bytes  # slow to import

    matches = list(from_bytes(sample, cp_isolation=_LEGACY, preemptive_behaviour=False))
    if looks_western:
        # The library tells these alphabets apart by letter frequencies, which a title can upset.
        own = next((x for x in matches if "cp1252" in x.could_be_from_charset), None)
        matches = [x for x in matches if x.encoding in ("cp1250", "cp1254", "iso8859_2")]
        if not matches or (
            own and matches[0].coherence - matches[0].chaos < own.coherence - own.chaos + 0.08
        ):
            return "cp1252"
    return matches[0].encoding if matches else None
