"""Use a sentence-embedding model of your choice as the encoder's input.

pip install sentence-transformers
python examples/sentence_embeddings.py MODEL_FOLDER_OR_HUB_NAME likes.csv items.csv
"""

import argparse

from sentence_transformers import SentenceTransformer

import cdlkeras

parser = argparse.ArgumentParser(description=__doc__)
for name in ("embedder", "interactions", "items"):
    parser.add_argument(name)
paths = parser.parse_args()

embedder = SentenceTransformer(paths.embedder)
read = cdlkeras.Dataset.from_files(paths.interactions, paths.items)
data = read.with_vectors(embedder.encode(list(read.content.texts)))
train, test = data.split(test_fraction=0.2)

model = cdlkeras.CDL(encoder="dense")
model.fit(train, verbose=2)
print(f"recall@50: {model.evaluate(test, k=50)['recall@50']:.3f}")

# A new item needs a vector from the same embedder.
text = "A brand-new item about sourdough"
model.add_items("brand-new", text, vectors=embedder.encode([text]))
print("Nearest to it:", model.similar_items("brand-new", k=1)[0].title)
