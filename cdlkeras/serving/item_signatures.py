"""The SavedModel's functions that encode new items, as `Recommender.encode` does."""

import re
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from cdlkeras.data.content import MAX_TOKENS, TAG_MARK, Content
from cdlkeras.serving import kept
from cdlkeras.serving.exported import Encoder
from cdlkeras.serving.graph_columns import ColumnBlock, counted
from cdlkeras.serving.tokenizer import as_labels, tokenize

Tensors = dict[str, tf.Tensor]
Signature = tuple[Callable[..., Tensors], list[tf.TensorSpec]]  # called with its inputs by name

_TEXT = tf.TensorSpec([None], tf.string, "text")
_TAGS = tf.TensorSpec([None, None], tf.string, "tags")


class ItemSignatures:
    """Builds the graphs, for a model whose network `reads` some forms of content like `form`.

    Attributes:
        kept: What has to be saved for them.
    """

    def __init__(self, encoder: Encoder, form: Content, reads: str) -> None:
        self._encoder = encoder
        self._form = form
        self._reads = reads
        self._counts_words = form.named and bool({"bag", "tokens"} & {*encoder.forms})
        self._column_inputs = column_inputs(form) if "columns" in encoder.forms else {}

        self.kept = tf.Module()
        self.kept.resources = _resources_of(encoder.layers)
        self.kept.blocks = [
            ColumnBlock(form.attributes.columns[name]) for name in self._column_inputs
        ]
        if self._counts_words:
            columns = form.vocabulary.columns
            self.kept.words = kept.table(columns, columns.values())

    def signatures(self) -> dict[str, Signature]:
        """List the functions, by the name under which each is served."""
        signatures: dict[str, Signature] = {"encode_item": (self.encode_item, self._item_specs())}
        vectors = self._form.vectors
        content = (
            [] if vectors is None else [tf.TensorSpec([None, vectors.shape[1]], name="content")]
        )
        if self._reads == "vectors":
            signatures["encode_vectors"] = self.encode_some, content
        elif self._reads == "bag+vectors" and self._form.named:
            signatures["encode_text_and_vectors"] = self.encode_some, [_TEXT, *content]
        elif self._reads in ("bag", "tokens", "text") and self._form.named:
            signatures["encode_text"] = self.encode_some, [_TEXT]
        return signatures

    def _item_specs(self) -> list[tf.TensorSpec]:
        form = self._form
        forms = self._encoder.forms
        specs = [tf.TensorSpec([None], tf.string, name) for name in self._column_inputs.values()]
        if self._counts_words or "text" in forms:
            specs.append(_TEXT)
        elif "bag" in forms:  # its words have no names
            specs.append(tf.TensorSpec([None, len(form.vocabulary)], name="bag"))
        if self._counts_words and any(word.startswith(TAG_MARK) for word in form.vocabulary):
            specs.append(_TAGS)
        if "picture" in forms:
            specs.append(tf.TensorSpec([None, *self._encoder.picture_shape], name="picture"))
        for name, values in {"vectors": form.vectors, **form.features}.items():
            if name in forms and values is not None:
                specs.append(tf.TensorSpec([None, *values.shape[1:]], values.dtype, name))
        return specs

    def encode_some(self, **inputs: tf.Tensor) -> Tensors:
        """Encode items from a "text", a "content" of vectors, or both."""
        batch = {"vectors": inputs["content"]} if "content" in inputs else {}
        return {"vector": self._encoder.code_of(batch | self._words(inputs))}

    def encode_item(self, **inputs: tf.Tensor) -> Tensors:
        """Encode items from all their columns. `unread` counts each one's unreadable cells."""
        batch = {name: inputs[name] for name in self._encoder.forms if name in inputs}
        if "bag" in inputs:
            batch["bag"] = tf.sparse.from_dense(inputs["bag"])
        batch |= self._words(inputs)
        unread = tf.zeros(tf.shape(next(iter(inputs.values())))[:1], tf.int32)
        blocks = []
        for name, block in zip(self._column_inputs.values(), self.kept.blocks, strict=True):
            encoded, is_unread = block.encode(inputs[name])
            blocks.append(encoded)
            unread += tf.cast(is_unread, tf.int32)
        if blocks:
            batch["columns"] = tf.sparse.concat(1, blocks)
            batch["columns"].set_shape([None, self._form.attributes.width])

        codes = self._encoder.code_of(batch)
        is_finite = tf.reduce_all(tf.math.is_finite(codes), axis=1)
        codes = tf.where(is_finite[:, None], codes, 0.0)
        return {"vector": codes, "placed": tf.reduce_any(codes != 0, axis=1), "unread": unread}

    def _words(self, inputs: Tensors) -> dict[str, Any]:
        """Make the text, the tokens and the bag that the encoder reads."""
        if "text" not in inputs:
            return {}
        batch = {"text": inputs["text"]}
        if self._counts_words:
            vocabulary = self._form.vocabulary
            columns = self._looked_up(tokenize(inputs["text"], vocabulary.rules))
            if "tags" in inputs:
                columns = tf.concat([columns, self._tag_columns(inputs["tags"])], axis=1)
            tokens = tf.cast((columns[:, :MAX_TOKENS] + 1).to_tensor(), tf.int32)
            lacking = tf.maximum(1 - tf.shape(tokens)[1], 0)  # a layer needs at least one step
            batch["tokens"] = tf.pad(tokens, [[0, 0], [0, lacking]])
            is_counted = columns < len(vocabulary) - vocabulary.uncounted
            batch["bag"] = counted(tf.ragged.boolean_mask(columns, is_counted), len(vocabulary))
        return {form: values for form, values in batch.items() if form in self._encoder.forms}

    def _looked_up(self, words: tf.RaggedTensor) -> tf.RaggedTensor:
        columns = words.with_values(self.kept.words.lookup(words.values))
        return tf.ragged.boolean_mask(columns, columns != kept.UNKNOWN)

    def _tag_columns(self, tags: tf.Tensor) -> tf.RaggedTensor:
        """Find each item's distinct tags in the vocabulary, in its order."""
        by_item = tf.RaggedTensor.from_tensor(tags)
        by_item = tf.ragged.boolean_mask(by_item, by_item != "")
        entries = by_item.with_values(TAG_MARK + as_labels(by_item.values))
        distinct = counted(self._looked_up(entries), len(self._form.vocabulary)).indices
        return tf.RaggedTensor.from_value_rowids(distinct[:, 1], distinct[:, 0], by_item.nrows())


def _resources_of(layers: list[Any]) -> list[Any]:
    """Collect layers' variables, and look-up tables such as a `TextVectorization`'s."""
    variables = [
        variable.value
        for layer in layers
        for variable in (*layer.variables, *layer.metrics_variables)
    ]
    tables = [
        part
        for layer in layers
        for part in tf.train.TrackableView(layer).descendants()
        if isinstance(part, tf.saved_model.experimental.TrackableResource)
    ]
    return list({id(resource): resource for resource in (*variables, *tables)}.values())


def column_inputs(form: Content) -> dict[str, str]:
    """Name an input for each column that the encoder reads: "Price (€)" has "column_price"."""
    names: dict[str, str] = {}
    for position, column in enumerate(form.attributes.encoded, 1):
        words = re.findall(r"[a-z0-9]+", column.lower())
        name = "_".join(["column", *words])
        while not words or name in names.values():
            words.append(str(position))
            name = "_".join(["column", *words])
        names[column] = name
    return names
