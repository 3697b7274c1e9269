"""Words that carry grammar rather than a topic, in the language of a catalogue."""

from collections.abc import Mapping
from functools import cache

from cdlkeras.data.text.tokenizer import fold, tokenize

_LEAST_SHARE, _LEAST_KINDS = 0.03, 4

_PRONOUNS = """i me my mine myself we us our ours ourselves you your yours yourself yourselves he
him his himself she her hers herself it its itself they them their theirs themselves who whom whose
which what this that these those"""
_DETERMINERS = """a an the each every either neither some any all both few more most much many other
another such same own no"""
_AUXILIARIES = """am is are was were be been being have has had having do does did doing can could
may might must shall should will would"""
_PREPOSITIONS = """about above across after against along among around as at before behind below
between beyond by down during for from in into of off on onto out over per since through to toward
towards under until up upon via with within without"""
_CONNECTIVES = """and but or nor so yet if because although though while whereas whether unless
than then thus hence therefore however also when where why how here there not only just very too
again once even still"""
_CONTRACTION_PIECES = """s t d ll m re ve don doesn didn isn aren wasn weren hasn haven hadn couldn
shouldn wouldn"""

ENGLISH = frozenset(
    word
    for group in (
        _PRONOUNS,
        _DETERMINERS,
        _AUXILIARIES,
        _PREPOSITIONS,
        _CONNECTIVES,
        _CONTRACTION_PIECES,
    )
    for word in group.split()
)


@cache
def _public_lists() -> dict[str, set[str]]:
    import stopwordsiso  # slow to import

    return {name: stopwordsiso.stopwords(name) for name in sorted(stopwordsiso.langs() - {"en"})}


@cache
def _telling_words() -> dict[str, set[str]]:
    """Each list, folded. Digits and lone letters are in many lists, and in every catalogue."""
    return {
        language: {
            word
            for word in set(map(fold, words)) - ENGLISH
            if not word.isdecimal() and (len(word) > 1 or not word.isascii())
        }
        for language, words in _public_lists().items()
    }


def for_catalogue(counts: Mapping[str, float], rules: int) -> frozenset[str]:
    """Those of the language whose stop words make up most of these words, if any beats English.

    English keeps the short list above, since the public one drops such words as "computer".
    """
    total, english = sum(counts.values()), sum(counts.get(word, 0) for word in ENGLISH)
    if english > 0.15 * total:
        return ENGLISH
    lists = _telling_words()

    def coverage(language: str) -> float:
        found = lists[language].intersection(counts)
        return sum(counts[word] for word in found) * (len(found) >= _LEAST_KINDS)

    language = max(lists, key=coverage)
    if coverage(language) <= max(english, _LEAST_SHARE * total):
        return ENGLISH
    split = tokenize(sorted(_public_lists()[language]), rules).to_pylist()
    own = frozenset(
        words[0] for words in ([x for x in each if x] for each in split) if len(words) == 1
    )
    return own | ENGLISH if english > coverage(language) / 4 else own
