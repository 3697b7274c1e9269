"""A model's items, read again from their text with a vocabulary of their own."""

from dataclasses import replace
from typing import Any

from cdlkeras.data.bags import read_texts
from cdlkeras.data.content import TAG_MARK, Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.history.item_facts import Text, facts_in
from cdlkeras.data.items import with_tags, with_vectors
from cdlkeras.errors import CDLError

_MOST_WITHOUT_TEXT = 0.5


def reread(data: Dataset, name: str) -> Content:
    """Items that came as a bag of words have no more to give, and stay as they are."""
    content, reading = data.content, data.origin.reading
    if content.vectors is not None:
        content = with_vectors(content, content.vectors)  # an older model checked them less
    facts = list(facts_in(data.item_ids, content, content))
    texts = [fact.text or Text("", "", {}) for fact in facts]
    if sum(bool(text.words) for text in texts) > _MOST_WITHOUT_TEXT * len(texts):
        if data.origin.sized_itself is None and any(text.words and text.title for text in texts):
            columns = f", with the columns {', '.join(content.columns)}" if content.columns else ""
            raise CDLError(
                f"{name} is from an older cdlkeras, and does not hold its items' text. Give the "
                f"item table that it was trained on with --items FILE (items=){columns}."
            )
        return content
    how: dict[str, Any] = {x: reading[x] for x in ("vocabulary_size", "stop_words") if x in reading}
    raw = [text.raw or " ".join(text.words) or text.title for text in texts]
    fresh = read_texts(raw, titles=content.titles, **how)
    # A label such as "in_stock=true" is only to filter by.
    known = content.vocabulary.columns
    tags = [[x for x in fact.tags or () if "=" not in x or TAG_MARK + x in known] for fact in facts]
    fresh = with_tags(fresh, tags) if any(tags) else fresh
    return replace(
        content, bag=fresh.bag, vocabulary=fresh.vocabulary, tokens=fresh.tokens, named=True
    )
