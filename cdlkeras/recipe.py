"""What `CDL.fit` does, from top to bottom.

1. Put the new likes together with those that the model has.
2. Build the network for the catalogue, and start its weights from it.
3. On a first fit, choose b, λ_u, λ_v, the columns' weights and the score's, by a short trial fit.
4. Train: Keras runs the epochs, and `ALSUpdate` solves U and V after each.
5. Calibrate the score for the final U and V.
"""

import gc
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import keras
import tensorflow as tf

from cdlkeras.als.sweeps import MANY_LIKES
from cdlkeras.callbacks import ALSUpdate, PosteriorSampling, RankingEvaluation
from cdlkeras.callbacks.order import ordered_callbacks
from cdlkeras.data.clock import clock_for
from cdlkeras.data.dataset import Dataset, for_validation, with_weights
from cdlkeras.data.history.merging import merged, with_threshold
from cdlkeras.data.history.occasions import after_fit
from cdlkeras.data.origin import Origin
from cdlkeras.errors import CDLError, require_count
from cdlkeras.layers.adapting import start_layers
from cdlkeras.model_parts import building, content, outputs
from cdlkeras.scoring import live, orders
from cdlkeras.scoring.calibration import Scoring
from cdlkeras.scoring.term import Weights
from cdlkeras.storage.layout import Draws
from cdlkeras.training import epochs, memory
from cdlkeras.training.advice import warn_if_outgrown
from cdlkeras.training.column_solver import ColumnSolver
from cdlkeras.training.epochs import Batching, other_train_step, restoring, run_epochs
from cdlkeras.training.keras_arguments import refuse_unusable
from cdlkeras.training.network import pretraining
from cdlkeras.training.network.architecture import is_built_in
from cdlkeras.training.network.encoding import ITEMS_AT_ONCE
from cdlkeras.training.optimizer import FusedAdam
from cdlkeras.training.presets import preset_named
from cdlkeras.training.solver import Solver, weights_beside
from cdlkeras.training.stepping import Step, centred_layers
from cdlkeras.training.tuning import rules
from cdlkeras.training.tuning.encoder_report import EncoderReport
from cdlkeras.training.tuning.report import Result
from cdlkeras.training.tuning.trial_fit import Network, tune
from cdlkeras.training.workers import agree_with_chief, chiefs_numbers, is_chief

if TYPE_CHECKING:
    from cdlkeras.model import CDL


@dataclass(frozen=True)
class Plan:
    """The arguments of one call of `fit`, which explains each."""

    targets: Any = None
    epochs: int | None = None
    batch_size: int | None = None
    callbacks: Sequence[keras.callbacks.Callback] = field(default_factory=list)
    validation_data: Dataset | None = None
    validation_split: float = 0.0
    validation_freq: int | Sequence[int] = 1
    initial_epoch: int = 0
    steps_per_epoch: int | None = None
    verbose: int | str = "auto"
    add_counts: bool = False

    def __post_init__(self) -> None:
        for name in ("epochs", "batch_size", "steps_per_epoch"):
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name))


def fit(model: "CDL", new: Dataset, plan: Plan) -> keras.callbacks.History:
    """Train a model on new data and on all that it has."""
    _refuse_what_cannot_be_used(model, new, plan)
    new, update, watchers = _data_and_callbacks(model, new, plan)
    given_items = new.item_ids
    sampler = update if isinstance(update, PosteriorSampling) else None
    if sampler:
        sampler.check(model, plan.epochs and plan.epochs - plan.initial_epoch)
        if not model.latent.epochs_done:
            new = _fit_before_sampling(model, new, plan)
            plan = replace(plan, add_counts=False)

    data = _all_data(model, new, plan)
    if sampler:
        last_epoch = plan.epochs or plan.initial_epoch + sampler.epochs
    else:
        last_epoch = plan.epochs or usual_epochs(model, data)
    targets = outputs.targets_by_item(plan.targets, given_items, data.item_ids)
    _build(model, data, sampler.keep if sampler else 0)
    verbose = plan.verbose if is_chief(model.distribute_strategy) else 0

    with _fitting(model, data):
        batching = _batching(model, data, plan, targets)
        _compile(model, batching)
        results: list[Result] = []
        score_weights = _score_weights(model)
        if not model.latent.epochs_done:
            undo_trial = _has_given_weights(model)
            _start_network(model, data, batching, bool(verbose))
            score_weights, results = _choose_settings(model, batching, undo_trial, bool(verbose))
        _start_score(model, data, score_weights)
        history = _train(model, update, watchers, batching, last_epoch, plan.initial_epoch, verbose)
    model.knowledge.learned()  # calibrates now, so that the first question is quick
    if verbose:
        for result in results:
            result.show()
        if results:
            EncoderReport.from_saved(model.data.origin.encoder).show()
    return history


def update_factors(model: "CDL", sweeps: int) -> None:
    """Do all that a further fit does, but for the gradient steps."""
    if model.is_fitting:
        raise CDLError("During fit, the ALSUpdate callback brings U and V up to date.")
    data = _all_data(model, model.data, Plan())
    with _fitting(model, data, keep_graphs=True):
        _start_score(model, data, _score_weights(model))
        # Alone, since the other workers may not be asking just now.
        solver = _solver_for(model, data, together=False)
        if model.latent.solved_items < len(data.item_ids):
            solver.begin()
        solver.make_room()
        solver.solve(sweeps)


def usual_epochs(model: "CDL", data: Dataset) -> int:
    """Choose the number of epochs for a fit that was not given one."""
    preset = preset_named(model.preset)
    if model.latent.epochs_done:
        return preset.epochs
    # Sigmoid layers, and those that read words in order, start much further from their end.
    is_sigmoid = preset.sigmoid or getattr(model.encoder, "sigmoid", False)
    starts_far = is_sigmoid or model.reads == "tokens"
    return rules.first_epochs(preset, model.settings, data, starts_far, _has_given_weights(model))


# 1. The data


def _refuse_what_cannot_be_used(model: "CDL", data: Dataset, plan: Plan) -> None:
    if not model.has_own_objective:
        refuse_unusable("fit", {"y": plan.targets, "loss": getattr(model, "loss", None)})
    if not isinstance(data, Dataset):
        raise CDLError(
            f"fit takes a cdlkeras.Dataset, not {type(data).__name__}. "
            "Build one with Dataset.from_files or Dataset.from_matrices."
        )
    if getattr(model, "loss", None) is not None and plan.targets is None:
        raise CDLError(
            "The model was compiled with a loss, so fit needs its targets as y=. For `retrain`, "
            "let the subclass's own fit work them out from the data."
        )


def _data_and_callbacks(
    model: "CDL", new: Dataset, plan: Plan
) -> tuple[Dataset, ALSUpdate, list[keras.callbacks.Callback]]:
    """Set any validation likes apart, and put the callbacks in their order."""
    if model.knowledge.has_data:
        new = with_threshold(new, model.data.min_rating)
    validation_data = plan.validation_data
    if plan.validation_split and validation_data is None:
        new, validation_data = for_validation(new, plan.validation_split, model.seed)

    callbacks = list(plan.callbacks)
    if validation_data is not None:
        callbacks.append(RankingEvaluation(validation_data, every=plan.validation_freq))
    chief = is_chief(model.distribute_strategy)
    update, *watchers = ordered_callbacks(callbacks, chief, brief=plan.verbose == "auto")
    if update.data is not None:
        raise CDLError("CDL.fit gives ALSUpdate the data and the encoder. Leave out both.")
    if update.weights is not None:
        new = with_weights(new, update.weights)
    return new, update, watchers


def _fit_before_sampling(model: "CDL", data: Dataset, plan: Plan) -> Dataset:
    """Find the MAP estimate, from which a chain starts. Returns the model's data."""
    first_plan = Plan(
        targets=plan.targets,
        batch_size=plan.batch_size,
        steps_per_epoch=plan.steps_per_epoch,
        verbose=plan.verbose,
    )
    fit(model, data, first_plan)
    return model.data


def _all_data(model: "CDL", new: Dataset, plan: Plan) -> Dataset:
    """Put the new data together with the model's own, and note how it is being trained on."""
    if model.knowledge.has_data:
        old = model.data
        data = merged(old, new, plan.add_counts, model.latent.solved_items)
        if data is not old:
            warn_if_outgrown(old, new, data)
        origin = replace(data.origin, tuned_on=old.origin.tuned_on or old.likes.nnz)
    else:
        data = replace(new, content=content.for_first_fit(model, new))
        sizes = {"epochs": plan.epochs, "batch_size": plan.batch_size}
        origin = Origin(
            reading=new.origin.reading,
            training={name: size for name, size in sizes.items() if size},
            sized_itself=model.sizes_itself,
            tuned_on=new.likes.nnz,
            first_items=len(new.item_ids),
        )
    origin = replace(origin, trained_at=time.time())
    return replace(after_fit(data), origin=origin)


@contextmanager
def _fitting(model: "CDL", data: Dataset, keep_graphs: bool = False) -> Iterator[None]:
    """Give the model its new data, and mark it as being fitted until the block ends."""
    graph_version = model.latent.graph_version
    model.knowledge.put_data(data)
    model.knowledge.put_draws(Draws.none(model.settings.factors))
    model.is_fitting = True
    if not keep_graphs:
        model.train_function = None
    try:
        yield
    finally:
        model.is_fitting = False
        model.latent.solver = None
        # BackupAndRestore leaves its epoch behind, and a second fit would start from it.
        model._initial_epoch = None
        if not keep_graphs or model.latent.graph_version != graph_version:
            model.drop_feed()


# 2. The network


def _build(model: "CDL", data: Dataset, draws: int) -> None:
    """Check the data against the model and the memory, and build the layers for it."""
    if not data.likes.nnz:
        raise CDLError("There are no likes to train on.")
    widths = building.widths_of(model, data.content)
    factors = model.settings.factors
    if model.sizes_itself and not model.built:
        factors = rules.factors_for(data, least=factors)
    memory.require_room(data, factors, draws)
    if not model.built:
        with model.distribute_strategy.scope():
            parts = content.parts_for(model, data.content)
            model.build_for(building.Sizes.for_new(model, widths, factors, parts))


def _batching(model: "CDL", data: Dataset, plan: Plan, targets: Any) -> Batching:
    items = len(data.item_ids)
    largest = preset_named(model.preset).batch_size
    for form in {"text", "picture"} & {*model.forms}:  # which a large network may read
        largest = min(largest, ITEMS_AT_ONCE[form])
    asked_size = plan.batch_size or epochs.usual_batch_size(data.content, largest)
    replicas = model.distribute_strategy.num_replicas_in_sync
    size, count = epochs.even_batches(items, asked_size, replicas)
    return Batching(items, size, plan.steps_per_epoch or count, model.seed, targets)


def _compile(model: "CDL", batching: Batching) -> None:
    """Make the optimizer's variables now, so that callbacks can restore them."""
    preset = preset_named(model.preset)
    with model.distribute_strategy.scope():
        if not model.compiled:
            model.compile(FusedAdam(preset.learning_rate, beta_1=preset.momentum))
        if building.has_unbuilt_layers(model):
            building.build_layers_of_loss(model, batching.targets)
        if not model.optimizer.built:
            model.optimizer.build(model.trainable_weights)


def _start_network(model: "CDL", data: Dataset, batching: Batching, verbose: bool) -> None:
    """Start new layers from the catalogue's statistics, and pre-train them if that was asked."""
    unstarted = [layer for layer in model.layers if layer.name in model.unstarted]
    weighting = getattr(model, "weighting", None)
    start_layers(unstarted, data.content, model.seed, weighting, model.encoder, model.decoder)
    model.unstarted = ()
    agree_with_chief(model.distribute_strategy, model.weights)
    if model.settings.pretrain_epochs:
        for stage in range(len(model.encoder.hidden) + 1):
            if verbose:
                print(f"Pre-training layer {stage + 1}", flush=True)
            _pretrain(model, stage, batching)


def _pretrain(model: "CDL", stage: int, batching: Batching) -> None:
    def clean_bag_of(rows: tf.Tensor) -> tf.SparseTensor:
        return model.weighting(feed.take(rows)["bag"])

    feed = model.feed()
    with model.distribute_strategy.scope():
        optimizer = FusedAdam(pretraining.LEARNING_RATE)
        optimizer.build(model.trainable_weights)
    layers = (model.encoder, model.decoder, model.corruption)
    loss_terms = partial(pretraining.stage_loss, *layers, clean_bag_of, stage)
    step = Step(optimizer, loss_terms, centred=centred_layers(model.encoder, model.decoder))
    with other_train_step(model, partial(step.take, model)):
        run_epochs(model, model.latent, batching, model.settings.pretrain_epochs)


# 3. The settings


def _has_given_weights(model: "CDL") -> bool:
    """Tell whether any trainable weight is the user's, and not one that the catalogue started."""
    for layer in (model.encoder, model.decoder, *building.added_layers(model)):
        has_weights_to_train = bool(layer.trainable_weights) if layer.built else layer.trainable

        came_built = layer.built and layer.name not in model.unstarted
        if has_weights_to_train and (
            came_built or not is_built_in(layer) or getattr(layer, "embeddings", None)
        ):
            return True
    return False


def _choose_settings(
    model: "CDL", batching: Batching, undo_trial: bool, verbose: bool
) -> tuple[Weights, list[Result]]:
    """Set b and the lambdas. Returns the score's weights, and how the trial fit did."""
    data = model.data

    def train(epochs: int, callback: keras.callbacks.Callback) -> None:
        # The optimizer starts again afterwards, and so does any schedule that it has.
        with restoring(model.optimizer.variables):
            run_epochs(model, model.latent, batching, epochs, [callback])

    network = Network(
        solver_for=partial(_solver_for, model),
        column_solver_for=partial(_column_solver_for, model),
        train=train,
        is_sigmoid=getattr(model.encoder, "sigmoid", False),
        features_an_item=model.widths.get("vectors", data.content.bag.nnz / len(data.content)),
    )
    # The user's weights are to move only as their own callbacks say, and those have not run yet.
    with restoring(weights_beside(model, model.latent)) if undo_trial else nullcontext():
        choice = tune(model.latent, network, data, model.settings, model.seed, verbose)
    if undo_trial:
        model.latent.solved_items = 0  # the trial's V belongs to a network that is gone

    strategy = model.distribute_strategy
    agree_with_chief(strategy, [model.latent.chosen])
    results = [asdict(result) for result in choice.results]
    model.knowledge.note_origin(results=results, encoder=choice.encoder.saved())
    return chiefs_numbers(strategy, choice.score_weights), choice.results


def _score_weights(model: "CDL") -> Weights:
    scoring = model.knowledge.scoring()
    return {} if scoring is None else scoring.weights


def _start_score(model: "CDL", data: Dataset, weights: Weights) -> None:
    """Fit the tables of the live terms. The rest of the score follows from U and V when asked."""
    if data.likes.nnz > MANY_LIKES:
        gc.collect()  # frees the trial fit's copy of the likes
    tables = live.fitted(live.in_use(weights), data) | orders.fitted(data)
    if weights and not any(weights[name] for name in orders.WEIGHTS):  # as an older model has them
        weights = weights | orders.PRIOR
    scoring = Scoring.before_calibration(weights, clock_for(data), tables)
    model.knowledge.put_scoring(scoring, is_calibrated=False)


# 4. The epochs


def _solver_for(model: "CDL", data: Dataset, together: bool = True) -> Solver:
    feed = model.feed()

    def encode(together: bool = False) -> tf.Tensor:
        return model.encoding.of_feed(feed, model.latent.log_counts > 0, together)

    return Solver(
        model.latent,
        data,
        encode=encode,
        network_weights=partial(weights_beside, model, model.latent),
        strategy=model.distribute_strategy if together else None,
        encode_together=partial(encode, together),
        seed=model.seed,
    )


def _column_solver_for(model: "CDL", data: Dataset) -> ColumnSolver | None:
    """Make the solver of the model's `ColumnEncoder`, which is frozen with the encoder."""
    layer = model.column_encoder
    if layer is None or not (layer.trainable and model.encoder.trainable):
        return None
    return ColumnSolver(layer, data, EncoderReport.from_saved(data.origin.encoder).settings)


def _column_updates(model: "CDL") -> list[keras.callbacks.Callback]:
    """Make the callback that solves any `ColumnEncoder`, before V is solved around it."""
    columns = _column_solver_for(model, model.data)
    if columns is None:
        return []

    def solve(epoch: int, logs: Any) -> None:
        columns.solve(model.latent.targets(columns.rows).numpy())
        agree_with_chief(model.distribute_strategy, columns.layer.weights)

    return [keras.callbacks.LambdaCallback(on_epoch_end=solve)]


def _train(
    model: "CDL",
    update: ALSUpdate,
    watchers: list[keras.callbacks.Callback],
    batching: Batching,
    last_epoch: int,
    initial_epoch: int,
    verbose: int | str,
) -> keras.callbacks.History:
    solver = _solver_for(model, model.data)
    graph_version = model.latent.graph_version
    solver.begin()
    if model.latent.graph_version != graph_version:
        epochs.forget_graphs(model)
    update.solver = solver
    steps: Any = nullcontext()
    # A chain samples the network around the columns as they are.
    column_updates = [] if isinstance(update, PosteriorSampling) else _column_updates(model)
    try:
        if isinstance(update, PosteriorSampling):
            langevin_step = update.step_for(model, batching.steps)
            steps = other_train_step(model, partial(langevin_step.take, model))
        with steps:
            history = run_epochs(
                model,
                model.latent,
                batching,
                last_epoch,
                [*column_updates, update, *watchers],
                initial_epoch=initial_epoch,
                verbose=0 if verbose == "auto" else verbose,
            )
        # A later callback may have put other weights in the network at the very end.
        solver.finish()
    finally:
        update.solver = None
    return history
