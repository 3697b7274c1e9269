"""What `CDL.fit` does, from top to bottom. It is given a network, and returns what was learned.

1. Put the new likes together with those of the earlier fits.
2. Build the network for the catalogue, and start its weights from it.
3. On a first fit, choose b, λ_u, λ_v, the columns' weights and the score's, by a short trial fit.
4. Train: Keras runs the epochs, and `ALSUpdate` solves U and V after each.
"""

import gc
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import keras
import numpy as np

from cdlkeras.als.sweeps import MANY_LIKES
from cdlkeras.backends import backend
from cdlkeras.backends.batching import Batching
from cdlkeras.backends.replicas import Replicas
from cdlkeras.callbacks import ALSUpdate, PosteriorSampling, RankingEvaluation
from cdlkeras.callbacks.order import ordered_callbacks
from cdlkeras.data.dataset import Dataset, for_validation, with_weights
from cdlkeras.data.history.forgetting import after_fit
from cdlkeras.data.history.merging import merged, with_threshold
from cdlkeras.data.origin import Origin
from cdlkeras.errors import CDLError, require_count
from cdlkeras.features import buying_again, carts
from cdlkeras.ranking.scoring import ALL_NAMES, ORDERS_PRIOR, Scoring
from cdlkeras.storage.layout import Draws
from cdlkeras.training.advice import warn_if_outgrown
from cdlkeras.training.epochs import following_shapes, restoring, run_epochs
from cdlkeras.training.fitted import Fitted
from cdlkeras.training.keras_arguments import refuse_unusable
from cdlkeras.training.network import content, outputs, starting
from cdlkeras.training.network.base import Network
from cdlkeras.training.network.solving import column_updates, solver_for
from cdlkeras.training.solver import weights_beside
from cdlkeras.training.tuning.trial_fit import Tuned, tune
from cdlkeras.training.undoing import if_it_fails, network_as_it_is
from cdlkeras.vectors.item_features import Weights

# Is told what has been learned so far, so that a callback can ask the model, or save it.
Report = Callable[[Fitted], None]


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


def fit(
    network: Network, earlier: Fitted | None, new: Dataset, plan: Plan, report: Report
) -> tuple[Fitted, keras.callbacks.History]:
    """Train a network on new data, and on all that its earlier fits had."""
    _refuse_what_cannot_be_used(network, new, plan)
    new, update, watchers = _data_and_callbacks(network, earlier, new, plan)
    given_items = new.item_ids
    sampler = update if isinstance(update, PosteriorSampling) else None
    if sampler:
        sampler.check(network, plan.epochs and plan.epochs - plan.initial_epoch)
        if not network.latent.epochs_done:  # a chain starts from the MAP estimate
            earlier, _ = fit(network, earlier, new, _plan_before_sampling(plan), report)
            new = earlier.data
            plan = replace(plan, add_counts=False)

    data = _all_data(network, earlier, new, plan)
    if not plan.epochs:
        usual = (
            plan.initial_epoch + sampler.epochs if sampler else starting.usual_epochs(network, data)
        )
        plan = replace(plan, epochs=usual)
    if not backend.replicas(network).is_chief:
        plan = replace(plan, verbose=0)
    targets = outputs.targets_by_item(plan.targets, given_items, data.item_ids)
    starting.build_on(network, data, sampler.keep if sampler else 0)
    fitted = Fitted(data, earlier and earlier.scoring, Draws.none(network.latent.factors))
    report(fitted)

    with _feeding(network, data):
        batching = starting.batching_for(
            network, data, plan.batch_size, plan.steps_per_epoch, targets
        )
        starting.compile_for(network, targets)
        with if_it_fails(undo=network_as_it_is(network)):
            tuned = None
            score_weights = _score_weights(fitted)
            if not network.latent.epochs_done:
                tuned = _start(network, data, batching, bool(plan.verbose))
                data = _with_report(data, tuned)
                score_weights = tuned.score_weights
            fitted = fitted._replace(data=data, scoring=_scoring(data, score_weights))
            report(fitted)
            history = _train(network, data, batching, update, watchers, plan)

    if plan.verbose and tuned:
        tuned.show()
    return fitted._replace(draws=sampler.draws) if sampler else fitted, history


def update_factors(network: Network, earlier: Fitted, sweeps: int) -> Fitted:
    """Do all that a further fit does, but for the gradient steps."""
    data = _all_data(network, earlier, earlier.data, Plan())
    scoring = _scoring(data, _score_weights(earlier))
    # Alone, since the other workers may not be asking just now.
    solver = solver_for(network, data, together=False)
    with following_shapes(network, network.latent):
        if network.latent.solved_items < len(data.item_ids):
            solver.begin()
        solver.make_room()
    solver.solve(sweeps)
    return Fitted(data, scoring, Draws.none(network.latent.factors))


# 1. The data


def _refuse_what_cannot_be_used(network: Network, data: Dataset, plan: Plan) -> None:
    loss = getattr(network, "loss", None)
    if not network.has_own_objective:
        refuse_unusable("fit", {"y": plan.targets, "loss": loss})
    if not isinstance(data, Dataset):
        raise CDLError(
            f"fit takes a cdlkeras.Dataset, not {type(data).__name__}. "
            "Build one with Dataset.from_files or Dataset.from_matrices."
        )
    if loss is not None and plan.targets is None:
        raise CDLError(
            "The model was compiled with a loss, so fit needs its targets as y=. For `retrain`, "
            "let the subclass's own fit work them out from the data."
        )


def _data_and_callbacks(
    network: Network, earlier: Fitted | None, new: Dataset, plan: Plan
) -> tuple[Dataset, ALSUpdate, list[keras.callbacks.Callback]]:
    """Set any validation likes apart, and put the callbacks in their order."""
    if earlier:
        new = with_threshold(new, earlier.data.min_rating)
    validation_data = plan.validation_data
    if plan.validation_split and validation_data is None:
        new, validation_data = for_validation(new, plan.validation_split, network.seed)

    callbacks = list(plan.callbacks)
    if validation_data is not None:
        callbacks.append(RankingEvaluation(validation_data, every=plan.validation_freq))
    chief = backend.replicas(network).is_chief
    update, *watchers = ordered_callbacks(callbacks, chief, brief=plan.verbose == "auto")
    if update.data is not None:
        raise CDLError("CDL.fit gives ALSUpdate the data and the encoder. Leave out both.")
    if update.weights is not None:
        new = with_weights(new, update.weights)
    return new, update, watchers


def _plan_before_sampling(plan: Plan) -> Plan:
    return Plan(
        targets=plan.targets,
        batch_size=plan.batch_size,
        steps_per_epoch=plan.steps_per_epoch,
        verbose=plan.verbose,
    )


def _all_data(network: Network, earlier: Fitted | None, new: Dataset, plan: Plan) -> Dataset:
    """Put the new data together with the earlier, and note how it is being trained on."""
    if earlier:
        old = earlier.data
        data = merged(old, new, plan.add_counts, network.latent.solved_items)
        if data is not old:
            warn_if_outgrown(old, new, data)
        origin = replace(data.origin, tuned_on=old.origin.tuned_on or old.likes.nnz)
    else:
        data = replace(new, content=content.for_first_fit(network, new))
        sizes = {"epochs": plan.epochs, "batch_size": plan.batch_size}
        origin = Origin(
            reading=new.origin.reading,
            training={name: size for name, size in sizes.items() if size},
            sized_itself=network.sizes_itself,
            tuned_on=new.likes.nnz,
            first_items=len(new.item_ids),
        )
    origin = replace(origin, trained_at=time.time())
    return replace(after_fit(data), origin=origin)


@contextmanager
def _feeding(network: Network, data: Dataset) -> Iterator[None]:
    """Within the block, the network takes its batches from these items, in a new graph."""
    network.drop_feed()
    network.feed_on(data.content)
    try:
        yield
    finally:
        network.drop_feed()


# 2 and 3. The starting weights and the settings


def _start(network: Network, data: Dataset, batching: Batching, verbose: bool) -> Tuned:
    """Start the weights, and set b and the lambdas. Returns what else the trial fit found."""
    factors = network.latent
    # The user's weights are to move only as their own callbacks say, and those have not run yet.
    undoes_trial = starting.has_given_weights(network)
    starting.start_weights(network, data, batching, verbose)
    with restoring(weights_beside(network, factors)) if undoes_trial else nullcontext():
        tuned = tune(network, data, batching, verbose)
    if undoes_trial:
        factors.solved_items = 0  # the trial's V belongs to a network that is gone

    replicas = backend.replicas(network)
    replicas.agree([factors.chosen])
    return tuned._replace(score_weights=_as_the_chief_has(tuned.score_weights, replicas))


def _as_the_chief_has(weights: Weights, replicas: Replicas) -> Weights:
    """Give all workers the same weights, in single precision like a saved model's."""
    if not weights:
        return weights
    values = np.array([weights.get(name, 0) for name in ALL_NAMES], np.float32)
    shared = zip(ALL_NAMES, replicas.from_chief(values).tolist(), strict=True)
    return {name: value for name, value in shared if value or name == "contrast"}


def _with_report(data: Dataset, tuned: Tuned) -> Dataset:
    results = [asdict(result) for result in tuned.results]
    return replace(
        data, origin=replace(data.origin, results=results, encoder=tuned.encoder.saved())
    )


def _score_weights(fitted: Fitted) -> Weights:
    return {} if fitted.scoring is None else fitted.scoring.weights


def _scoring(data: Dataset, weights: Weights) -> Scoring:
    """Fit what the features read. The rest of the score follows from U and V when asked."""
    if data.likes.nnz > MANY_LIKES:
        gc.collect()  # frees the trial fit's copy of the likes
    of_orders = (*buying_again.FEATURES, *carts.FEATURES)
    if weights and not any(weights.get(one.name) for one in of_orders):  # as in formats 2 and 3
        weights = weights | ORDERS_PRIOR
    return Scoring.before_calibration(weights, data)


# 4. The epochs


def _train(
    network: Network,
    data: Dataset,
    batching: Batching,
    update: ALSUpdate,
    watchers: list[keras.callbacks.Callback],
    plan: Plan,
) -> keras.callbacks.History:
    assert plan.epochs
    solver = solver_for(network, data)
    with following_shapes(network, network.latent):
        solver.begin()
    update.solver = solver
    try:
        sampler = update if isinstance(update, PosteriorSampling) else None
        step = sampler.step_for(network, batching.steps) if sampler else None
        # A chain samples the network around the columns as they are.
        columns = [] if sampler else column_updates(network, data)
        history = run_epochs(
            network,
            batching,
            plan.epochs,
            [*columns, update, *watchers],
            step=step,
            initial_epoch=plan.initial_epoch,
            verbose=0 if plan.verbose == "auto" else plan.verbose,
        )
        # A later callback may have put other weights in the network at the very end.
        solver.finish()
    finally:
        update.solver = None
        network.latent.solver = None
    return history
