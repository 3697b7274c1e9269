"""Train with Keras's callbacks, ask some questions, save and export. The data is generated."""

import keras

import cdlkeras

data = cdlkeras.Dataset.generated()  # or Dataset.from_files("ratings.csv", "items.csv")
train, valid = data.split(test_fraction=0.2, seed=0)

model = cdlkeras.CDL(factors=32, encoder=cdlkeras.layers.SDAEEncoder())
model.compile(optimizer="adam")
model.fit(
    train,
    epochs=20,
    callbacks=[
        cdlkeras.callbacks.ALSUpdate(),
        cdlkeras.callbacks.RankingEvaluation(valid, k=[50, 300]),
        keras.callbacks.EarlyStopping(
            "val_recall@50", patience=3, mode="max", restore_best_weights=True
        ),
        keras.callbacks.TensorBoard("logs"),
        cdlkeras.callbacks.TensorBoardViews("logs", valid),
    ],
)
print(f"recall@50 on generated data: {model.evaluate(valid)['recall@50']:.3f}")

for item in model.recommend("u7", k=3):
    because = model.explain("u7", item.item_id).reasons[0]
    print(f"{item.title!r}, mostly because of {because.title!r}")

model.add_items("new", "Telescopes for comets and meteors")
print("A new book suits", [user.user_id for user in model.likely_users("new", k=3)])

model.save("model.keras")
model.export("served")
