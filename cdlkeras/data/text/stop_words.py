"""Words that carry grammar rather than a topic, in the language of a catalogue."""

from collections.abc import Mapping
from functools import cache

from cdlkeras.data.text.tokenizer import fold, tokenize

_LEAST_SHARE = 0.03  # of all words, that a language's stop words must make up
_LEAST_KINDS = 4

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
    """Fold each list, less digits and lone letters, which are in every catalogue."""
    return {
        language: {
            word
            for word in set(map(fold, words)) - ENGLISH
            if not word.isdecimal() and (len(word) > 1 or not word.isascii())
        }
        for language, words in _public_lists().items()
    }


def for_catalogue(counts: Mapping[str, float], rules: int) -> frozenset[str]:
    """Choose the stop words of the language that has most of these words, if any beats English.

    English keeps the short list above, since the public one drops such words as "computer".
    """
    total = sum(counts.values())
    english = sum(counts.get(word, 0) for word in ENGLISH)
    if english > 0.15 * total:
        return ENGLISH
    lists = _telling_words()

    def coverage(language: str) -> float:
        present = lists[language].intersection(counts)
        return sum(counts[word] for word in present) if len(present) >= _LEAST_KINDS else 0

    language = max(lists, key=coverage)
    if coverage(language) <= max(english, _LEAST_SHARE * total):
        return ENGLISH
    tokenized = tokenize(sorted(_public_lists()[language]), rules).to_pylist()
    entries = [list(filter(None, words)) for words in tokenized]
    single_words = frozenset(words[0] for words in entries if len(words) == 1)
    is_mixed_with_english = english > coverage(language) / 4
    return single_words | ENGLISH if is_mixed_with_english else single_words
