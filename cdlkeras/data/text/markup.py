"""Takes HTML out of text."""

import html
import html.entities
import re

# RE2 and Python read these alike. A tag starts with a letter, so "a < b" and "<3" are not tags.
HIDDEN = r"(?is)<!--.*?-->|<script[\s>].*?</script>|<style[\s>].*?</style>"
TAG = r"(?i)</?[a-z][a-z0-9:-]*(\s[^<>]*)?/?>"
_HIDDEN = re.compile(HIDDEN, re.ASCII)
_TAG = re.compile(TAG, re.ASCII)
ENTITY = r"&#?\w{1,32};"
_ENTITY = re.compile(ENTITY, re.ASCII)
_MOST_OPENINGS = 200


def without_markup(text: str) -> str:
    """Take out tags and read entities; twice, since exports often escape what was already HTML."""
    for _ in range(2):
        if "<" in text:
            # Each opening that is never closed costs a pass over the rest of the text.
            lower = text.lower()
            openings = text.count("<!--") + lower.count("<s") - lower.count("<sp")
            if openings < _MOST_OPENINGS:
                text = _HIDDEN.sub(" ", text)
            text = _TAG.sub(" ", text)
        if "&" in text:
            text = _ENTITY.sub(_character, text)
    return text


def _character(entity: re.Match[str]) -> str:
    """Read a whole entity only, so that "&copyright;" stays as it is."""
    name = entity[0][1:]
    return html.unescape(entity[0]) if name[0] == "#" else html.entities.html5.get(name, entity[0])
