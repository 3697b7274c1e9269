"""Search with KerasTuner (`pip install keras-tuner`). The data is generated."""

import keras_tuner

import cdlkeras

train, valid = cdlkeras.Dataset.generated(users=600, items=500).split(test_fraction=0.2)


def build(hp: keras_tuner.HyperParameters) -> cdlkeras.CDL:
    return cdlkeras.CDL(factors=hp.Choice("factors", [16, 32]), noise=hp.Float("noise", 0.1, 0.5))


tuner = keras_tuner.RandomSearch(build, "val_loss", max_trials=2, seed=1, directory="trials")
tuner.search(train, validation_data=valid, epochs=3, verbose=0)

(best,) = tuner.get_best_models(1)  # rebuilt from the best epoch's weights
print(tuner.get_best_hyperparameters(1)[0].values)
print(f"recall@50 on generated data: {best.evaluate(valid)['recall@50']:.3f}")
print(best.recommend("u7", k=1)[0].title)
