"""An encoder that reads pictures, on generated ones whose colour decides who likes them.

For photographs, put a network from `keras.applications` in place of the convolution.
"""

import colorsys
import tempfile
from pathlib import Path

import keras
import numpy as np
from PIL import Image

import cdlkeras

FACTORS = 16
ITEMS = 1000
USERS = 600


def generated_shop(folder: Path) -> cdlkeras.Dataset:
    """Draw a plain picture of each item, and let each user like the hues near their own."""
    rng = np.random.default_rng(0)
    hues = rng.random(ITEMS)
    files = [str(folder / f"{item}.png") for item in range(ITEMS)]
    for file, hue in zip(files, hues, strict=True):
        colour = tuple(int(255 * part) for part in colorsys.hsv_to_rgb(hue, 1, 1))
        Image.new("RGB", (48, 48), colour).save(file)

    is_near = np.abs(rng.random((USERS, 1)) - hues) < 0.08
    users, items = np.nonzero(is_near & (rng.random(is_near.shape) < 0.3))
    likes = {"user": users, "item": items}
    return cdlkeras.Dataset.from_files(likes, {"item": np.arange(ITEMS), "photo": files})


# An input called "picture" gets each item's picture at this size, from 0 to 255.
picture = keras.Input((16, 16, 3), name="picture")
hidden = keras.layers.Rescaling(1 / 127.5, offset=-1)(picture)
hidden = keras.layers.Conv2D(32, 3, activation="relu")(hidden)
hidden = keras.layers.GlobalAveragePooling2D()(hidden)
code = keras.layers.UnitNormalization()(keras.layers.Dense(FACTORS)(hidden))
model = cdlkeras.CDL(FACTORS, keras.Model(picture, code))

with tempfile.TemporaryDirectory() as folder:
    # The test's items have no training like, so only their pictures can place them.
    train, test = generated_shop(Path(folder)).split(test_fraction=0.2, by="item")
    model.fit(train, verbose=2)
recall = model.evaluate(test, k=50, only=test.liked_items())["recall@50"]
print(f"recall@50 among the new items, on generated data: {recall:.3f}")
