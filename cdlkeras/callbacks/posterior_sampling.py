"""The paper's Bayesian treatment, in place of the ALS update."""

import math
from typing import Any

import keras
import numpy as np

from cdlkeras.als import bridge
from cdlkeras.als.equations import Noise
from cdlkeras.backends import backend
from cdlkeras.backends.base import Tensor
from cdlkeras.callbacks.als_update import ALSUpdate
from cdlkeras.errors import CDLError, require_count, require_number
from cdlkeras.layers.contract import Batch
from cdlkeras.layers.factor_store import Solution
from cdlkeras.layers.sigmoid_start import require_sigmoid_stack
from cdlkeras.storage.layout import Draws
from cdlkeras.training.network.base import Network
from cdlkeras.training.sampling.chain import Chain
from cdlkeras.training.sampling.langevin import Langevin
from cdlkeras.training.sampling.layer_states import LayerStates
from cdlkeras.training.stepping import Step, total
from cdlkeras.training.undoing import require_finite

DEFAULT_TEMPERATURE = 1e-3


class PosteriorSampling(ALSUpdate):
    """Makes `CDL.fit` draw from the posterior, from the MAP fit on: see docs/uncertainty.md.

    In each epoch the network's weights take Langevin steps, and then V and U are drawn from their
    exact Gaussian conditionals. The model ends with the posterior means as its U and V, and with
    some draws for standard deviations and Thompson sampling. The logs gain `samples`, `rhat` and
    `ess`, and with finite `lambda_s`, `acceptance`.

    Args:
        samples: The number of draws. Without `epochs`, `fit` runs as long as they need.
        burn_in: Epochs to discard first.
        thin: Use the draw of every this many epochs.
        keep: The most draws to store. The means use all.
        temperature: Divides the log posterior. At 1, a and b are literal precisions of the likes.
        lambda_s: The precision of each layer's output. If finite, it needs the paper's layers.
        step_size: The relative size of the Langevin steps.

    Example:
        >>> history = model.fit(data, verbose=0, callbacks=[PosteriorSampling(4, burn_in=1)])
        >>> model.recommend(data.user_ids[0], k=1)[0].std > 0
        True
    """

    def __init__(
        self,
        samples: int = 20,
        burn_in: int = 5,
        thin: int = 1,
        *,
        keep: int = 20,
        temperature: float = DEFAULT_TEMPERATURE,
        lambda_s: float = math.inf,
        step_size: float = 0.1,
    ) -> None:
        super().__init__()
        require_count("samples", samples, minimum=2)
        require_count("keep", keep, minimum=2)
        require_count("burn_in", burn_in)
        require_count("thin", thin)
        require_number("temperature", temperature)
        require_number("step_size", step_size, below=2)
        if lambda_s != math.inf:
            require_number("lambda_s", lambda_s)
        self.burn_in = burn_in
        self.thin = thin
        self.keep = min(keep, samples)
        self.temperature = temperature
        self.lambda_s = lambda_s
        self.step_size = step_size
        self.epochs = burn_in + samples * thin

    def set_model(self, model: keras.Model) -> None:
        """Keras's hook, which is called before training begins."""
        if self.solver is None:
            raise CDLError("PosteriorSampling replaces the gradient steps, so it needs CDL.fit.")
        super().set_model(model)

    def check(self, model: Network, epochs: int | None = None) -> None:
        """Refuse what cannot be sampled, before any time goes on the MAP fit.

        Args:
            model: The model to sample.
            epochs: How many `fit` was told to run, if it was.

        Raises:
            CDLError: If the epochs are too few, or `lambda_s` does not suit the model.
        """
        needed = self.burn_in + 2 * self.thin
        if epochs is not None and epochs < needed:
            raise CDLError(f"Two draws need {needed} epochs. Leave out epochs, or raise it.")
        if self.lambda_s != math.inf:
            require_sigmoid_stack(model.encoder, model.decoder, "A finite lambda_s")
            if model.settings.two_step or backend.replicas(model).count > 1:
                raise CDLError("A finite lambda_s needs joint training, on one device.")

    def step_for(self, model: Network, steps: int) -> Step:
        """Start the chain at the MAP fit. `fit` calls this.

        Args:
            model: The model to sample.
            steps: The number of batches in an epoch.

        Returns:
            What a batch does while sampling.
        """
        self.set_model(model)
        solver = self._required_solver()
        solver.follows_network = False
        factors = solver.factors
        self._epochs_done = 0
        self._users = factors.user_side()
        self._chain = Chain(factors.users.numpy(), factors.items.numpy(), self.keep, model.seed)

        with backend.replicas(model).scope():
            # The layer holds the posterior means, and the network is pulled toward the last draw.
            self._targets = keras.Variable(
                factors.items.value - factors.lift(), trainable=False, autocast=False
            )
            optimizer = Langevin(
                self.step_size,
                self.temperature,
                scale=len(solver.data.item_ids),
                prior_precision=model.settings.lambda_w,
                watch_steps=steps,
                adapt_steps=steps * self.burn_in,
                seed=model.seed,
            )
            optimizer.build(model.trainable_weights)

        self._states = None
        if self.lambda_s == math.inf:
            return self._step_on_clean_input(model, optimizer)
        self._states = LayerStates(model, self.lambda_s, self.temperature)
        return self._step_with_states(model, optimizer, self._states)

    def _targets_of(self, batch: Batch) -> Tensor:
        return backend.rows_of(self._targets, batch["row"])

    def _step_on_clean_input(self, model: Network, optimizer: Langevin) -> Step:
        def call(batch: Batch) -> Any:
            return type(model).call(model, batch, training=False)

        def loss(batch: Batch, y: Any, y_pred: Any) -> Tensor:
            x = batch | {"target": self._targets_of(batch)}
            return keras.Model._compute_loss(model, x, y, y_pred, training=False)

        return Step(optimizer, call, loss, state=[self._targets])

    def _step_with_states(self, model: Network, optimizer: Langevin, states: LayerStates) -> Step:
        def move(batch: Batch) -> Any:
            return states.move(batch, self._targets_of(batch))

        def loss(batch: Batch, y: Any, moved: Any) -> Tensor:
            return total(states.loss_terms(batch, self._targets_of(batch), moved), model.metrics)

        return Step(optimizer, move, loss, state=[self._targets, *states.variables])

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        logs = {} if logs is None else logs
        require_finite(logs.get("loss", 0.0), f"epoch {epoch + 1}")
        solver = self._required_solver()
        rng = np.random.default_rng([self.model.seed, 2, solver.factors.epochs_done])
        draw = self._draw(rng)
        self.log(solver.losses(draw), epoch, logs)

        self._epochs_done += 1
        epochs_after_burn_in = self._epochs_done - self.burn_in
        if epochs_after_burn_in > 0 and epochs_after_burn_in % self.thin == 0:
            self._record(draw, rng)
        mean_users, mean_items = map(bridge.side_of, self._chain.means())
        solver.keep(Solution(mean_users, mean_items, solver.factors.code_tensor()))
        solver.factors.epochs_done += 1

        logs.update(self._chain.diagnostics(), samples=float(self._chain.count))
        if self._states:
            self._states.adapting.assign(float(epochs_after_burn_in < 0))
            logs["acceptance"] = float(self._states.acceptance.numpy())

    def _draw(self, rng: np.random.Generator) -> Solution:
        """Draw V and then U from their Gaussian conditionals."""
        solver = self._required_solver()
        factors = solver.factors
        codes = self._states.codes() if self._states else solver.codes()
        noise = Noise(self.temperature, rng)
        strengths = factors.strengths()
        items = solver.sweeper.items(self._users, factors.priors(codes), strengths, noise)
        self._users = solver.sweeper.users(items, strengths, noise)
        self._targets.assign(bridge.tensor_of(items.factors) - factors.lift())
        return Solution(self._users, items, codes)

    def _record(self, draw: Solution, rng: np.random.Generator) -> None:
        """Add a draw to the chain. Rows with no likes add their exact means, not their noise."""
        solver = self._required_solver()
        users = draw.users.on_host()
        items = draw.items.on_host().copy()
        has_likes = np.diff(solver.data.likes.indptr) > 0
        expected_users = users * has_likes[:, None]

        # An item with no likes is served as a new one, from its prior, as in the MAP fit.
        # Its conditional would count every user's silence against it.
        cold = np.flatnonzero(solver.data.like_counts() == 0)
        expected_items = items.copy()
        expected_items[cold] = bridge.engine().on_host(draw.codes)[cold]
        spread = math.sqrt(self.temperature / float(solver.factors.strengths().lambda_v))
        noise = rng.standard_normal((len(cold), items.shape[1]), np.float32)
        items[cold] = expected_items[cold] + spread * noise
        self._chain.add(users, items, (expected_users, expected_items))

    def on_train_end(self, logs: Any = None) -> None:
        self.draws = Draws.none(self._required_solver().factors.factors)
        if self._chain.count >= 2:
            temperature = np.array(self.temperature, np.float32)
            self.draws = Draws(self._chain.deviations(0), self._chain.deviations(1), temperature)
