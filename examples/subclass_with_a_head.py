"""A subclass of CDL with one more head and loss: it also predicts how popular an item will be.

The data is generated. With `--import examples/subclass_with_a_head.py`, every command can use the
saved model.
"""

from typing import Any

import keras
import numpy as np

import cdlkeras


@keras.saving.register_keras_serializable("example")
class CDLWithAppeal(cdlkeras.CDL):
    """Its third output is a guess, from an item's text alone, of ln(1 + its likes)."""

    def __init__(self, appeal_weight: float = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.appeal_weight = appeal_weight
        self.head = keras.layers.Dense(1, name="appeal")
        self.appeal_loss = keras.metrics.Mean(name="appeal_loss")

    def call(self, content: Any, training: bool = False) -> tuple[Any, ...]:
        code, reconstruction = super().call(content, training)
        return code, reconstruction, self.head(code)

    def compute_loss(self, x: Any, y: Any, y_pred: Any, *args: Any, **kwargs: Any) -> Any:
        error = keras.ops.mean(keras.losses.mean_squared_error(y, y_pred[2]))
        self.appeal_loss.update_state(error)
        return super().compute_loss(x, y, y_pred, *args, **kwargs) + self.appeal_weight * error

    def fit(self, x: cdlkeras.Dataset, **kwargs: Any) -> keras.callbacks.History:
        # Worked out here, the targets are there for `cdlkeras retrain` too.
        appeal = np.log1p(x.like_counts())[:, None]
        return super().fit(x, y=appeal, **kwargs)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"appeal_weight": self.appeal_weight}


if __name__ == "__main__":
    train, test = cdlkeras.Dataset.generated().split(test_fraction=0.2)
    model = CDLWithAppeal(factors=32)
    model.fit(train, verbose=2)
    model.save("appeal.keras")

    loaded = cdlkeras.load("appeal.keras")
    _, _, appeal = loaded.predict(train, verbose=0)
    print(f"{train.content.titles[0]!r} is expected to get {np.expm1(appeal[0, 0]):.1f} likes")
    print(f"recall@50 on generated data: {loaded.evaluate(test, k=50)['recall@50']:.3f}")
