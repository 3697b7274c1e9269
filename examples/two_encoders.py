"""An encoder on both sides: one reads the items' words, and one the users' attributes.

The data is generated. Users and items belong to topics, and the last users have no like yet.
"""

import keras
import numpy as np

import cdlkeras

FACTORS = 16
USERS, NEW_USERS, ITEMS, TOPICS = 600, 100, 400, 10

rng = np.random.default_rng(0)
topic_of_user, topic_of_item = rng.integers(TOPICS, size=USERS), rng.integers(TOPICS, size=ITEMS)
attributes = np.eye(TOPICS)[topic_of_user] + rng.normal(0, 0.2, (USERS, TOPICS))
bags = rng.poisson(0.02 + 0.5 * np.eye(TOPICS).repeat(20, axis=1)[topic_of_item]).astype("float32")
likes = rng.random((USERS, ITEMS)) < np.where(topic_of_user[:, None] == topic_of_item, 0.3, 0.003)
is_new = (np.arange(USERS) >= USERS - NEW_USERS)[:, None]
train = cdlkeras.Dataset.from_matrices(likes & ~is_new, bags)
test = cdlkeras.Dataset.from_matrices(likes & is_new, bags)
keras.utils.set_random_seed(0)

item_encoder, user_encoder = keras.layers.Dense(FACTORS), keras.layers.Dense(FACTORS)
factors = cdlkeras.layers.Factors(FACTORS, b=0.01, lambda_u=1, lambda_v=1)
item_row, bag = keras.Input((), dtype="int32"), keras.Input(bags.shape[1:])
user_row, profile = keras.Input((), dtype="int32"), keras.Input((TOPICS,))
item_offset = factors(item_row, item_encoder(bag))
user_offset = factors(user_row, user_encoder(profile), side="user")
model = keras.Model([item_row, bag, user_row, profile], [item_offset, user_offset])
model.compile(keras.optimizers.Adam(0.01))

# A sample is one item and one user, who need have nothing to do with each other.
user_rows = np.arange(USERS)
item_rows = user_rows % ITEMS
update = cdlkeras.callbacks.ALSUpdate(
    data=train, encode=lambda: item_encoder(bags), encode_users=lambda: user_encoder(attributes)
)
samples = [item_rows, bags[item_rows], user_rows, attributes]
model.fit(samples, epochs=15, callbacks=[update], verbose=2)

live = cdlkeras.Recommender.from_factors(
    train, factors.users, factors.items, encoder=item_encoder, user_codes=factors.user_codes
)
print("for a visitor:", live.recommend_from_likes([], k=3, prior=user_encoder(attributes[:1])))
print(f"recall@50 for users without likes: {live.evaluate(test, k=50)['recall@50']:.3f}")
