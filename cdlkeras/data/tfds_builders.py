"""tensorflow-datasets builders for the paper's CiteULike sets. Importing this registers them."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from cdlkeras.data.formats import citeulike
from cdlkeras.data.formats.textfile import TextFile
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.reading import Fields, read_dataset
from cdlkeras.errors import CDLError

_CITATION = (
    "Wang, Chen and Li. Collaborative Topic Regression with Social Regularization for Tag "
    "Recommendation. IJCAI 2013."
)
_FILES = ("users.dat", "mult.dat", "vocabulary.dat")


class _CiteULike(tfds.core.GeneratorBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """One example an article, in the split `train`; the vocabulary is in `info.metadata`.

    Args:
        source: A folder or URL with the authors' files. By default, their repository.
    """

    VERSION = tfds.core.Version("1.0.0")
    repository: str

    def __init__(self, *, source: Any = None, **kwargs: Any) -> None:
        default = f"https://raw.githubusercontent.com/js05212/{self.repository}/master"
        self.source = default if source is None else os.fspath(source)
        super().__init__(**kwargs)

    def _info(self) -> tfds.core.DatasetInfo:
        def numbers(dtype: type) -> tfds.features.Sequence:
            return tfds.features.Sequence(tfds.features.Scalar(dtype))

        features = {
            "item_id": tfds.features.Text(),
            "title": tfds.features.Text(),
            "text": tfds.features.Text(),
            "words": numbers(np.int32),
            "counts": numbers(np.float32),
            "users": numbers(np.int32),
        }
        return tfds.core.DatasetInfo(
            builder=self,
            description="Articles, their words, and the CiteULike users who saved them.",
            features=tfds.features.FeaturesDict(features),
            homepage=f"https://github.com/js05212/{self.repository}",
            citation=_CITATION,
            metadata=tfds.core.MetadataDict(),
            disable_shuffling=True,
        )

    def _split_generators(self, manager: tfds.download.DownloadManager) -> dict[str, Any]:
        if re.match("https?://", self.source):
            urls = [f"{self.source.rstrip('/')}/{name}" for name in _FILES]
            users, bag, vocabulary = map(os.fspath, manager.download(urls))
        else:
            users, bag, vocabulary = (os.path.join(self.source, name) for name in _FILES)
        if not Path(bag).exists() and Path(self.source, "items.csv").exists():
            data = read_dataset(users, Path(self.source, "items.csv"), None, ReadOptions())
        else:
            words = citeulike.read_names(TextFile.read(vocabulary))
            data = read_dataset(users, bag, words, ReadOptions())
        if not data["likes"].nnz:
            raise CDLError(f"{users} has no likes. Copy it again.")
        words = list(data["content"].vocabulary)
        self.info.metadata.update(vocabulary=words, users=len(data["user_ids"]))
        return {"train": self._generate_examples(data)}

    def _generate_examples(self, data: Fields) -> Iterator[tuple[int, dict[str, Any]]]:
        content = data["content"]
        bag = content.bag
        readers = data["likes"].T.tocsr()
        for row, item in enumerate(data["item_ids"]):
            words = slice(*bag.indptr[row : row + 2])
            example = {
                "item_id": item,
                "title": content.titles[row],
                "text": "" if content.texts is None else content.texts[row],
                "words": bag.indices[words],
                "counts": bag.data[words],
                "users": readers.indices[slice(*readers.indptr[row : row + 2])].astype(np.int32),
            }
            yield row, example


class CiteulikeA(_CiteULike):
    """citeulike-a: 5,551 users and 16,980 articles."""

    repository = "citeulike-a"


class CiteulikeT(_CiteULike):
    """citeulike-t: 7,947 users and 25,975 articles."""

    repository = "citeulike-t"
