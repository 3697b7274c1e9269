"""Gets a catalogue ready for a model's first fit, and chooses what of it the model reads."""

import warnings

from cdlkeras.data.content import Content
from cdlkeras.data.dataset import Dataset
from cdlkeras.data.items import with_a_word, with_embeddings, with_picture_vectors, with_stop_words
from cdlkeras.data.parts import Part, parts_of
from cdlkeras.data.pictures.files import warn_of_bad_pictures
from cdlkeras.data.pictures.picture_model import PictureModel
from cdlkeras.data.text.language_model import TextModel
from cdlkeras.errors import CDLError, examples
from cdlkeras.layers.contract import forms_of, is_built_in
from cdlkeras.training.network.base import Network
from cdlkeras.training.presets import preset_named

_COUNTED_WORDS = {"bag", "tokens"}


def for_first_fit(model: Network, data: Dataset) -> Content:
    """Add what pre-trained models make of the items, and keep only the cells that are read."""
    content = data.content.with_known_columns()
    forms = forms_of(model.reads)
    if model.text_model and not content.text_model:
        content = _with_text_vectors(model, content)
    if model.picture_model:
        content = _with_picture_vectors(model, content)
    if "picture" in forms:
        warn_of_bad_pictures(content.pictures or ())

    # Only an encoder that takes its size from the model can be given a longer vocabulary.
    sizes_itself = is_built_in(model.encoder) and not model.encoder.vocabulary_size
    if "tokens" in forms and sizes_itself and "stop_words" not in data.origin.reading:
        content = with_stop_words(content)
    has_other_inputs = _uses_columns(model) and parts_of(content, with_words=False)
    if "bag" in model.forms and (has_other_inputs or not _COUNTED_WORDS & {*forms}):
        content = with_a_word(content)
    return content


def _with_text_vectors(model: Network, content: Content) -> Content:
    assert model.text_model
    if not any(content.texts or ()):
        raise CDLError("A text model needs the items' raw text. Give it in a table (--items).")
    text_model = TextModel.named(model.text_model, model.query_prefix, model.passage_prefix)
    return with_embeddings(content, text_model, cached=True)


def _with_picture_vectors(model: Network, content: Content) -> Content:
    assert model.picture_model
    column = content.attributes.picture_column
    if column is None:
        raise CDLError(
            "A picture model needs a column of picture files in the item table. Name it with "
            "picture_column= (--picture-column)."
        )
    picture_model = content.picture_model or PictureModel.named(model.picture_model)
    return with_picture_vectors(content, picture_model, column)


def _uses_columns(model: Network) -> bool:
    """Tell whether the code gets a linear part. The paper's layers, and a user's, stay alone."""
    if model.use_columns is not None:
        return bool(model.use_columns)
    encoder = model.encoder
    is_papers = preset_named(model.preset).sigmoid or getattr(encoder, "sigmoid", False)
    is_ours = is_built_in(encoder) and not encoder.built and encoder.trainable
    return bool(model.picture_model) or (is_ours and not is_papers and not model.settings.two_step)


def parts_for(model: Network, content: Content) -> list[Part]:
    """Choose the parts of the model's `ColumnEncoder`, and warn of given arrays that go unread."""
    forms = forms_of(model.reads)
    parts = []
    # A map of the words alone helps new items, but costs known ones a little, so it is asked for.
    if _uses_columns(model) and (model.use_columns or parts_of(content, with_words=False)):
        reads_tfidf = "bag" in forms and model.weighting.scheme == "tfidf" and content.bag.nnz > 0
        parts = parts_of(content, with_words=reads_tfidf)

    given = [*content.features, *(["vectors"] if content.vectors is not None else [])]
    unread = [name for name in given if name not in (*model.forms, *(p.form for p in parts))]
    if unread and model.use_columns is not False:
        warnings.warn(
            f"The encoder does not read the items' {examples(unread)}. Give it an input of that "
            "name, or for vectors of numbers pass use_columns=True.",
            stacklevel=5,
        )
    return parts
