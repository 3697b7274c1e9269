"""A model's items, read again from their text with a vocabulary of their own."""

import warnings
from dataclasses import replace

import numpy as np

from cdlkeras.data.attributes.amounts import factors_of
from cdlkeras.data.attributes.column import Column
from cdlkeras.data.bags import read_texts
from cdlkeras.data.content import TAG_MARK, Content
from cdlkeras.data.history.item_facts import facts_in
from cdlkeras.data.history.passages import NO_TEXT
from cdlkeras.data.items import with_tags, with_vectors
from cdlkeras.data.records import Data, Records
from cdlkeras.errors import CDLError

_MOST_WITHOUT_TEXT = 0.5


def with_columns_of(old: Data, new: Records) -> Data:
    """Give a model's items, as blanks, the columns and features that only `new` has.

    A table of most of the items also says how its columns are written from now on.
    """
    known = old.content
    has_most_items = np.mean(new.item_ids.find(old.item_ids) >= 0) > 0.5
    columns = dict(known.attributes.columns)
    for name, column in new.content.attributes.columns.items():
        before = columns.setdefault(name, column)
        if has_most_items:
            columns[name] = _written_as(name, before, column)
    more_features = known.features_like(
        replace(new.content, features=_only_new(known, new.content))
    )
    content = replace(
        known,
        attributes=known.attributes.read_as(columns, len(known)),
        features={**known.features, **more_features},
    )
    return replace(old, content=content)


def _written_as(name: str, before: Column, now: Column) -> Column:
    """Take over a column's way of writing, and warn if its unit has changed."""
    if now.unit and before.unit and before.unit not in factors_of(now.unit, now.rules):
        warnings.warn(
            f"{name!r} is now in {now.unit}. Any item that still has it in {before.unit} counts as "
            "having none.",
            stacklevel=3,
        )
    if now.kind != before.kind:  # which only an option brings about
        return now
    return replace(now, unit=now.unit or before.unit, left_out=before.left_out)


def _only_new(known: Content, new: Content) -> dict[str, np.ndarray]:
    return {name: values for name, values in new.features.items() if name not in known.features}


def reread(data: Records, name: str) -> Content:
    """Choose the vocabulary, categories and bins anew. A given bag of words stays as it is."""
    content = replace(data.content, attributes=data.content.attributes.fitted())
    if content.vectors is not None:
        content = with_vectors(content, content.vectors)  # an older model checked them less
    facts = list(facts_in(data.item_ids, content, content))
    texts = [fact.text or NO_TEXT for fact in facts]
    if sum(bool(text.words) for text in texts) > _MOST_WITHOUT_TEXT * len(texts):
        is_older_model = data.origin.sized_itself is None
        if is_older_model and any(text.words and text.title for text in texts):
            columns = f", with the columns {', '.join(content.columns)}" if content.columns else ""
            raise CDLError(
                f"{name} is from an older cdlkeras, and does not hold its items' text. Give the "
                f"item table that it was trained on with --items FILE (items=){columns}."
            )
        return content

    reading = data.origin.reading
    options = {key: reading[key] for key in ("vocabulary_size", "stop_words") if key in reading}
    raw_texts = [text.raw or " ".join(text.words) or text.title for text in texts]
    fresh = read_texts(raw_texts, titles=content.titles, **options)

    def is_for_the_encoder(tag: str) -> bool:
        """A label such as "in_stock=true" is only to filter by, unless it was a word before."""
        return "=" not in tag or TAG_MARK + tag in content.vocabulary.columns

    tags = [list(filter(is_for_the_encoder, fact.tags or ())) for fact in facts]
    if any(tags):
        fresh = with_tags(fresh, tags)
    return replace(
        content, bag=fresh.bag, vocabulary=fresh.vocabulary, tokens=fresh.tokens, named=True
    )
