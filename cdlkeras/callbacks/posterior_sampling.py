"""The paper's Bayesian treatment, in place of the ALS update."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from cdlkeras.als.equations import Noise
from cdlkeras.als.sweeps import Side
from cdlkeras.callbacks.als_update import ALSUpdate, require_finite
from cdlkeras.errors import CDLError, require_count, require_number
from cdlkeras.training.network.pretraining import require_sigmoid_stack
from cdlkeras.training.sampling.chain import Chain
from cdlkeras.training.sampling.langevin import Langevin
from cdlkeras.training.sampling.layer_states import LayerStates
from cdlkeras.training.stepping import Step, Terms
from cdlkeras.training.trainable import Trainable

DEFAULT_TEMPERATURE = 1e-3


class PosteriorSampling(ALSUpdate):
    """Makes `fit` draw from the posterior, starting at the MAP fit: see docs/uncertainty.md.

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
        self.burn_in, self.thin, self.keep = burn_in, thin, min(keep, samples)
        self.temperature, self.lambda_s, self.step_size = temperature, lambda_s, step_size
        self.epochs = burn_in + samples * thin

    def check(self, model: Trainable, epochs: int | None = None) -> None:
        """Refuse what cannot be sampled, before any time goes on the MAP fit."""
        if epochs is not None and epochs < (needed := self.burn_in + 2 * self.thin):
            raise CDLError(f"Two draws need {needed} epochs. Leave out epochs, or raise it.")
        if self.lambda_s != math.inf:
            require_sigmoid_stack(model.encoder, model.decoder, "A finite lambda_s")
            if model.settings.two_step or model.distribute_strategy.num_replicas_in_sync > 1:
                raise CDLError("A finite lambda_s needs joint training, on one device.")

    def step_for(self, model: Trainable, steps: int) -> Step:
        """What a batch does while sampling. `fit` asks for it once the MAP fit is in place."""
        self.set_model(model)
        feed, latent = self.model.run.loop.feed, model.latent
        self._done = 0
        self._cold = np.flatnonzero(self.model.data.like_counts() == 0)
        self._users = latent.user_side()
        self._chain = Chain(latent.users.numpy(), latent.items.numpy(), self.keep, model.seed)
        targets = latent.items.value - latent.lift()
        with model.distribute_strategy.scope():
            self._targets = tf.Variable(targets, trainable=False)
            scales = (self.step_size, self.temperature, feed.items, model.settings.lambda_w)
            optimizer = Langevin(*scales, steps, steps * self.burn_in, model.seed)
            optimizer.build(model.trainable_weights)
        finite = self.lambda_s != math.inf
        self._states = states = (
            LayerStates(model, feed, self.lambda_s, self.temperature) if finite else None
        )

        def loss_terms(rows: tf.Tensor) -> Terms:
            if states:
                return states.loss_terms(rows, self._targets)
            own = tf.gather(self._targets, rows)
            return dict(model.loss_terms(feed.take(rows), own, feed.items, training=False))

        if states:
            return Step(optimizer, loss_terms, lambda rows: states.move(rows, self._targets))
        return Step(optimizer, loss_terms)

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        model, states, logs = self.model, self._states, {} if logs is None else logs
        require_finite(logs.get("loss", 0.0), epoch)
        codes = (
            states.codes() if states else model.encoding.of_feed(model.run.loop.feed, divide=True)
        )
        sweeper = model.run.solver.sweeper
        strengths = model.latent.strengths()
        lift = model.latent.lift()
        seeds = np.random.default_rng([model.seed, 2, model.latent.epochs_done()])
        noises = [
            Noise(tf.constant(self.temperature, tf.float32), tf.constant(seed))
            for seed in seeds.integers(1 << 62, size=(2, 2))
        ]
        items = sweeper.items(self._users, codes + lift, strengths, noises[0])
        self._users = sweeper.users(items, strengths, noises[1])
        self._targets.assign(items.factors - lift)
        self.log(sweeper.losses(self._users, items, codes + lift, strengths), epoch, logs)

        self._done += 1
        if self._done > self.burn_in and (self._done - self.burn_in) % self.thin == 0:
            self._record(self._users.factors.numpy(), items.factors.numpy(), codes, seeds)
        model.latent.store(*map(Side, self._chain.means()), epochs=1)
        logs.update(self._chain.diagnostics(), samples=float(self._chain.count))
        if states:
            states.adapting.assign(float(self._done < self.burn_in))
            logs["acceptance"] = float(states.acceptance)

    def _record(
        self, users: np.ndarray, items: np.ndarray, codes: tf.Tensor, rng: np.random.Generator
    ) -> None:
        """Add a draw to the chain. Rows with no likes add their exact means, not their noise."""
        cold, mean_items = self._cold, items.copy()
        mean_users = users * (np.diff(self.model.data.likes.indptr) > 0)[:, None]
        # An item with no likes is served as a new one, from its prior, as in the MAP fit.
        # Its conditional would count every user's silence against it.
        mean_items[cold] = tf.gather(codes, cold).numpy()
        spread = math.sqrt(self.temperature / float(self.model.latent.strengths().lambda_v))
        noise = rng.standard_normal((len(cold), items.shape[1]), np.float32)
        items[cold] = mean_items[cold] + spread * noise
        self._chain.add(users, items, (mean_users, mean_items))

    def on_train_end(self, logs: Any = None) -> None:
        model, chain = self.model, self._chain
        if chain.count >= 2:
            users, items = chain.deviations(0), chain.deviations(1)
            model.posterior.put(users=users, items=items, temperature=self.temperature)
