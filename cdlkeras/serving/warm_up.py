"""Writes the requests that TensorFlow Serving runs before it takes traffic.

They are `PredictionLog` messages in a TFRecord file. The few fields are written here by their
numbers, since the package that defines them would tie us to one version of TensorFlow.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tensorflow as tf

FOLDER = "assets.extra"

_FILE = "tf_serving_warmup_requests"
_LENGTH = 10
# The fields' numbers, from tensorflow_serving/apis: prediction_log, predict and model.proto.
_PREDICT_LOG = 6
_REQUEST = 1
_MODEL_SPEC = 1
_INPUTS = 2
_SIGNATURE_NAME = 3
_KEY = 1
_VALUE = 2
_HAS_LENGTH = 2  # the wire type of a text or a message


def write(folder: Path, signatures: Mapping[str, Any], samples: Mapping[str, str]) -> None:
    """Write a request of one row for each batched signature. `samples` has texts by name."""
    (folder / FOLDER).mkdir()
    with tf.io.TFRecordWriter(str(folder / FOLDER / _FILE)) as writer:
        for name, function in signatures.items():
            specs = tf.nest.flatten(function.structured_input_signature)
            # A server that batches refuses a scalar, and would then not load the model at all.
            if all(spec.shape.rank for spec in specs):
                writer.write(_log(name, {spec.name: _sample(spec, samples) for spec in specs}))


def _sample(spec: tf.TensorSpec, samples: Mapping[str, str]) -> tf.Tensor:
    shape = [size or 1 for size in spec.shape]
    if spec.dtype == tf.string:
        return tf.fill(shape, samples.get(spec.name, "").encode(errors="surrogatepass"))
    return tf.fill(shape, _LENGTH) if spec.name == "k" else tf.zeros(shape, spec.dtype)


def _log(signature: str, inputs: Mapping[str, tf.Tensor]) -> bytes:
    request = _field(_MODEL_SPEC, _field(_SIGNATURE_NAME, signature.encode()))
    for name, tensor in inputs.items():
        value = tf.make_tensor_proto(tensor.numpy(), tensor.dtype).SerializeToString()
        request += _field(_INPUTS, _field(_KEY, name.encode()) + _field(_VALUE, value))
    return _field(_PREDICT_LOG, _field(_REQUEST, request))


def _field(number: int, content: bytes) -> bytes:
    return _varint(number << 3 | _HAS_LENGTH) + _varint(len(content)) + content


def _varint(number: int) -> bytes:
    """Spell a number seven bits to a byte, the lowest first. A set top bit says more follow."""
    rest, lowest = divmod(number, 128)
    return bytes([lowest | 128]) + _varint(rest) if rest else bytes([lowest])
