"""Makes an untrained model like a saved one, to be trained on other data."""

import copy
from typing import Any

import keras

from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.model import CDL
from cdlkeras.recommending.encoding import keras_cause
from cdlkeras.training.presets import preset_named


def given_encoder(saved: dict[str, Any], saved_encoder: Any) -> keras.layers.Layer | None:
    """Load a model's encoder with the weights that it was given, if it was given any.

    An older file did not keep them, but those of a frozen layer have never changed.
    """
    built = saved.get("build_config") or {}
    is_ours = (saved["config"]["encoder"].get("registered_name") or "").startswith("cdlkeras>")
    has_frozen_layers = not is_ours and built.get("frozen", {}).get("layers")
    if not built.get("keeps_given", has_frozen_layers):
        return None
    model = saved_encoder.keras_model()
    if model.given_weights is not None:
        model.given_weights.restore()
    return model.encoder


def unbuilt_like(
    saved: dict[str, Any],
    old_data: Dataset,
    custom_objects: Any,
    encoder: keras.layers.Layer | None = None,
) -> CDL:
    """Make a model from a saved config, without the sizes that came from its data."""
    config = copy.deepcopy(saved["config"])
    sizes = ["vocabulary_size", "outputs"]
    if encoder is None and _chose_its_own_factors(config, old_data):
        sizes.append("factors")
        config["factors"] = None
    for layer in (config["encoder"], config["decoder"]):
        layer.pop("build_config", None)
        if "Functional" not in layer["class_name"]:
            layer["config"] |= {size: None for size in sizes if size in layer["config"]}

    if encoder is not None:
        config["encoder"] = encoder
    try:
        with keras.saving.custom_object_scope(custom_objects or {}):
            model: CDL = _class_of(saved).from_config(config)
        if saved.get("compile_config"):
            model.compile(
                **keras.saving.deserialize_keras_object(saved["compile_config"], custom_objects)
            )
    except (TypeError, ValueError, ImportError) as error:
        raise CDLError(f"Cannot build the model again: {keras_cause(error)}") from error
    embeddings = old_data.origin.training.get("embeddings")
    if embeddings and hasattr(model.encoder, "embeddings"):
        model.encoder.embeddings = embeddings
    return model


def _chose_its_own_factors(config: dict[str, Any], old_data: Dataset) -> bool:
    """Tell whether `fit` chose K. An older file does not say, so a usual K is taken so."""
    if old_data.origin.sized_itself is not None:
        return old_data.origin.sized_itself
    preset = preset_named(config["preset"])
    factors = config["factors"]
    has_grown = factors > preset.settings.factors and factors % 64 == 0
    return preset.grows and (factors == preset.settings.factors or has_grown)


def _class_of(saved: dict[str, Any]) -> type[CDL]:
    """Find a saved model's class among those that are registered or in scope. None is imported."""
    for name in (saved["registered_name"], saved["class_name"]):
        model_class = keras.saving.get_registered_object(name)
        if isinstance(model_class, type) and issubclass(model_class, CDL):
            return model_class
    raise TypeError(f"Could not locate class '{saved['class_name']}'.")


def with_new_layers(arguments: dict[str, Any]) -> dict[str, Any]:
    """Copy the layers, or one fold's model would start from another's training."""
    copies = dict(arguments)
    for name, layer in arguments.items():
        if isinstance(layer, keras.layers.Layer):
            # This also keeps what it was built for, and any optimizer of its own.
            config = keras.saving.serialize_keras_object(layer)
            own_classes = {type(inner).__name__: type(inner) for inner in layer._flatten_layers()}
            copies[name] = keras.saving.deserialize_keras_object(config, own_classes)
            if layer.built:
                copies[name].set_weights(layer.get_weights())
    return copies


def untrained_copy(model: CDL) -> CDL:
    """Copy a model that has not been trained, with any weights and optimizer that it was given."""
    own_classes = {type(layer).__name__: type(layer) for layer in model._flatten_layers()}
    try:
        with keras.saving.custom_object_scope(own_classes):
            layers = with_new_layers({"encoder": model.encoder, "decoder": model.decoder})
            twin = type(model).from_config(model.get_config() | layers)
            if model.compiled:
                twin.compile(**keras.saving.deserialize_keras_object(model.get_compile_config()))
    except (TypeError, ValueError, NotImplementedError) as error:
        raise CDLError(
            f"Keras cannot copy the model: {keras_cause(error)} Give a function that makes a "
            "model, and trains it on the data that it is given."
        ) from error
    return twin
