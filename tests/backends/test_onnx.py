"""Each built-in encoder exports through Keras to ONNX, and gives the same codes there."""

import keras
import numpy as np
import onnxruntime
import pytest

from cdlkeras import layers
from tests import needs
from tests.support import as_array

CONVERTERS = {"tensorflow": "tf2onnx", "jax": "jax2onnx", "torch": "onnxscript"}
RNG = np.random.default_rng(0)
HAS_CONTENT = (np.arange(7) > 0)[:, None]
CONTENT = {
    "bag": np.float32(RNG.poisson(0.5, (7, 20)) * HAS_CONTENT),
    "vectors": np.float32(RNG.normal(size=(7, 5)) * HAS_CONTENT),
    "tokens": np.int32(RNG.integers(1, 5, (7, 6)) * (np.arange(6) < np.arange(7)[:, None])),
}
TOKENS = {"factors": 8, "vocabulary_size": 20, "width": 4}
ENCODERS = {
    "sdae": lambda: [layers.SDAEEncoder([6], factors=8)],
    "paper": lambda: [layers.SDAEEncoder([6], sigmoid=True, centred=True, factors=8)],
    "weighted": lambda: [
        layers.WordWeighting(),
        layers.MaskingNoise(),
        layers.SDAEEncoder(factors=8),
    ],
    "dense": lambda: [layers.VectorScaling(), layers.DenseEncoder([6], factors=8)],
    "joined": lambda: [layers.JoinedEncoder([6], factors=8)],
    "cnn": lambda: [layers.CNNEncoder(filters=3, **TOKENS)],
    "gru": lambda: [layers.RNNEncoder(3, **TOKENS)],
    "lstm": lambda: [layers.RNNEncoder(3, "lstm", **TOKENS)],
}


@pytest.mark.parametrize("name", ENCODERS)
def test_onnx_runtime_gives_the_same_codes(name, tmp_path):
    needs.package(CONVERTERS[keras.backend.backend()])
    stack = ENCODERS[name]()
    forms = stack[-1].reads.split("+")
    inputs = [keras.Input(CONTENT[x].shape[1:], dtype=CONTENT[x].dtype.name, name=x) for x in forms]
    code = dict(zip(forms, inputs, strict=True)) if len(forms) > 1 else inputs[0]
    for layer in stack:
        code = layer(code)
    model = keras.Model(inputs if len(forms) > 1 else inputs[0], code)
    model.set_weights(
        [RNG.uniform(0.1, 1, w.shape) * RNG.choice([-1, 1], w.shape) for w in model.weights]
    )
    arrays = [CONTENT[form] for form in forms]
    expected = as_array(model(arrays if len(forms) > 1 else arrays[0]))
    assert expected[1:].std(axis=0).min() > 0

    model.export(str(tmp_path / "encoder.onnx"), format="onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "encoder.onnx")
    for rows in (slice(None), slice(0, 1), slice(3, 5)):
        feeds = {x.name: array[rows] for x, array in zip(session.get_inputs(), arrays, strict=True)}
        np.testing.assert_allclose(session.run(None, feeds)[0], expected[rows], atol=1e-5)
