"""Gets a network ready for its first gradient step."""

from inspect import Parameter, signature
from typing import Any

from cdlkeras.backends import backend
from cdlkeras.backends.batching import Batching
from cdlkeras.data.dataset import Dataset
from cdlkeras.errors import CDLError
from cdlkeras.layers.adapting import start_layers
from cdlkeras.layers.contract import is_built_in
from cdlkeras.training import epochs, memory
from cdlkeras.training.fine_tuning import is_fine_tuned
from cdlkeras.training.network import building, content
from cdlkeras.training.network.base import Network
from cdlkeras.training.network.encoding import ITEMS_AT_ONCE
from cdlkeras.training.network.pretraining import pretrain
from cdlkeras.training.optimizer import FusedAdam
from cdlkeras.training.presets import preset_named
from cdlkeras.training.tuning import rules


def build_on(network: Network, data: Dataset, draws: int) -> None:
    """Check the data against the network and the memory, and build the layers for it."""
    if not data.likes.nnz:
        raise CDLError("There are no likes to train on.")
    widths = building.widths_of(network, data.content)
    factors = network.settings.factors
    if network.sizes_itself and not network.built:
        factors = rules.factors_for(data, least=factors)
    memory.require_room(data, factors, draws)
    if not network.built:
        with backend.replicas(network).scope():
            parts = content.parts_for(network, data.content)
            sizes = building.sizes_for(network, widths, factors, parts)
            building.build_network(network, sizes, is_loading=False)


def batching_for(
    network: Network, data: Dataset, size: int | None, steps: int | None, targets: Any
) -> Batching:
    """Choose the batches' size and their number in an epoch, unless those are given."""
    items = len(data.item_ids)
    largest = preset_named(network.preset).batch_size
    for form in {"text", "picture"} & {*network.forms}:  # which a large network may read
        largest = min(largest, ITEMS_AT_ONCE[form])
    asked_size = size or epochs.usual_batch_size(data.content, largest)
    size, count = epochs.even_batches(items, asked_size, backend.replicas(network).count)
    return Batching(items, size, steps or count, network.seed, targets)


def compile_for(network: Network, targets: Any) -> None:
    """Make all of a step's variables now, so that callbacks can restore them."""
    preset = preset_named(network.preset)
    step_arguments = signature(network.train_step).parameters.values()
    if backend.is_stateless and [x.kind for x in step_arguments] == [
        Parameter.POSITIONAL_OR_KEYWORD
    ]:
        raise CDLError(
            "Under JAX, Keras calls train_step(state, data), and yours takes one argument. Put "
            "your loss in compute_loss, which works under every backend."
        )
    with backend.replicas(network).scope():
        if not network.compiled:
            has_shares = is_fine_tuned(network)
            network.compile(FusedAdam(preset.learning_rate, preset.momentum, has_shares=has_shares))
        building.build_loss(network, targets)
        if not network.optimizer.built:
            network.optimizer.build(network.trainable_weights)


def start_weights(network: Network, data: Dataset, batching: Batching, verbose: bool) -> None:
    """Start new layers from the catalogue's statistics, and pre-train them if that was asked."""
    unstarted = [layer for layer in network.layers if layer.name in network.unstarted]
    weighting = getattr(network, "weighting", None)
    start_layers(unstarted, data.content, network.seed, weighting, network.encoder, network.decoder)
    network.unstarted = ()
    backend.replicas(network).agree(network.weights)
    if network.settings.pretrain_epochs:
        pretrain(network, batching, verbose)


def has_given_weights(network: Network) -> bool:
    """Tell whether any trainable weight is the user's, and not one that the catalogue started."""
    for layer in (network.encoder, network.decoder, *building.added_layers(network)):
        has_weights_to_train = bool(layer.trainable_weights) if layer.built else layer.trainable

        came_built = layer.built and layer.name not in network.unstarted
        if has_weights_to_train and (
            came_built or not is_built_in(layer) or getattr(layer, "embeddings", None)
        ):
            return True
    return False


def usual_epochs(network: Network, data: Dataset) -> int:
    """Choose the number of epochs for a fit that was not given one."""
    preset = preset_named(network.preset)
    if network.latent.epochs_done:
        return preset.epochs
    # Sigmoid layers, and those that read words in order, start much further from their end.
    is_sigmoid = preset.sigmoid or getattr(network.encoder, "sigmoid", False)
    starts_far = is_sigmoid or network.reads == "tokens"
    undoes_trial = has_given_weights(network)
    return rules.first_epochs(preset, network.settings, data, starts_far, undoes_trial)
