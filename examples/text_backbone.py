"""An encoder that reads raw text. docs/encoders.md shows the same with a keras-hub text model."""

import keras

import cdlkeras

FACTORS = 32

data = cdlkeras.Dataset.generated()
train, test = data.split(test_fraction=0.2)

vectorize = keras.layers.TextVectorization(output_mode="tf_idf")
vectorize.adapt(list(data.content.texts))

# An input called "text" gets each item's text as it was written.
text = keras.Input((), dtype="string", name="text")
code = keras.layers.UnitNormalization()(keras.layers.Dense(FACTORS)(vectorize(text)))

model = cdlkeras.CDL(FACTORS, keras.Model(text, code))
model.fit(train, verbose=2)
print(f"recall@50 on generated data: {model.evaluate(test, k=50)['recall@50']:.3f}")
