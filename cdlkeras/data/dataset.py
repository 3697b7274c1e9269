"""Who liked what, and each item's content."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cdlkeras.data import splits
from cdlkeras.data.content import compact
from cdlkeras.data.generated import generate
from cdlkeras.data.history import cutting
from cdlkeras.data.history.future import without_strays
from cdlkeras.data.ids import Id, Ids
from cdlkeras.data.items import content_from, with_features, with_vectors
from cdlkeras.data.options import ReadOptions
from cdlkeras.data.reading import read_dataset
from cdlkeras.data.records import Records, flags, with_pairs
from cdlkeras.data.times import Time, in_seconds, moment
from cdlkeras.errors import CDLError, require_count, require_number, require_package
from cdlkeras.system import PathLike, return_memory


@dataclass(frozen=True, eq=False, repr=False)
class Dataset(Records):
    """Users, items, likes and item content. Build one with a `from_...` method.

    Attributes:
        user_ids: The id of each row of `likes`.
        item_ids: The id of each column of `likes`.
        likes: A sparse `[users, items]` matrix with each like's weight; 1 unless counts were read.
        content: The items' words, titles and vectors.
        dismissed: Pairs rated below `min_rating`. They are not likes, and are never recommended.
        times: When each stored entry of `likes` happened, in seconds, if that is known.
        min_rating: The rating from which a pair counts as a like, if ratings were read.
        report: A short account of what was read, merged and left out.
        item_times: When each item appeared, in seconds, if the item table says; NaN where not.
        added: Which items came after a model's last `fit` began, and so have had no chance yet.
        removed: Which items are never listed. They stay, since their likes still show a taste.
        guess: The ratings behind a guessed `min_rating`, so that a model can apply its own.
        sampled: Whether the likes are a random part of a log, and so not the past of the rest.
        journal: A journal of format 1, and the last of its changes that these data hold.
        order: Each like's place in its user's order, if the rows were read as `ordered`.
        live: Which likes came after a model's last `fit`.
        repeated: Internal: in the later part of a split by time, the repeats of earlier likes.
        cells_read: Internal: some cells of the interactions, as written and as read.
        ledger: Internal: the facts behind the likes, so that a later one can win.
        origin: Internal: how the data was read, and a model trained on it.

    Example:
        >>> data = Dataset.from_matrices([[1, 0], [1, 1]], texts=["red apples", "green pears"])
        >>> data
        <Dataset: 2 users, 2 items, 3 likes, 4 words>
    """

    @classmethod
    def from_files(
        cls, interactions: Any, items: Any = None, vocabulary: Any = None, **options: Any
    ) -> Dataset:
        """Read interactions and items from files, DataFrames, Arrow tables or `tf.data` sets.

        Args:
            interactions: A table with a user and an item column, or a CiteULike users file.
            items: A table of item ids and text, or a CiteULike `mult.dat`. Test data needs none.
            vocabulary: A file with the name of each word of a `mult.dat`, one a line.
            **options: Which columns to use and how to read them: see docs/reference/reading.md.

        Returns:
            The data. Its `report` says what was read, merged and left out.

        Raises:
            CDLError: If a file cannot be read. The message names the file, the line and the fix.

        Example:
            >>> _ = (tmp_path / "likes.csv").write_text("user,item\\nu1,a\\nu1,b\\nu2,a\\n")
            >>> Dataset.from_files(tmp_path / "likes.csv")
            <Dataset: 2 users, 2 items, 3 likes, 0 words>
        """
        data = cls(**read_dataset(interactions, items, vocabulary, ReadOptions.of(options)))
        data = without_strays(data)
        return_memory()
        return replace(data, report=f"{data.report}\n{data.summary()}")

    @classmethod
    def from_tfds(
        cls, name: str, *, data_dir: Any = None, source: Any = None, **options: Any
    ) -> Dataset:
        """Load `citeulike-a`, `citeulike-t` or a set of ratings from tensorflow-datasets.

        Args:
            name: A name such as `"citeulike-t"` or `"movielens/100k-ratings"`.
            data_dir: Where tensorflow-datasets keeps prepared sets.
            source: For CiteULike, a folder or URL that holds the authors' files.
            **options: As for `from_files`.

        Returns:
            The data.

        Raises:
            CDLError: If the name is unknown, or the files cannot be fetched.
        """
        require_package("tensorflow", "from_tfds")
        from cdlkeras.data.tfds import load  # slow to import

        return load(cls, name, data_dir, source, options)

    @classmethod
    def from_matrices(
        cls,
        likes: Any,
        bag: Any = None,
        *,
        texts: Sequence[str] | None = None,
        vectors: Any = None,
        tags: Sequence[Sequence[str]] | None = None,
        vocabulary: Sequence[str] | None = None,
        user_ids: Iterable[Id] | None = None,
        item_ids: Iterable[Id] | None = None,
        times: Any = None,
    ) -> Dataset:
        """Build from SciPy or NumPy matrices. Ids default to row and column numbers.

        Args:
            likes: `[users, items]`. An entry above 0 is a like, and its value the like's weight.
            bag: Word counts, `[items, vocabulary]`; or give `texts` or `vectors`.
            texts: Each item's raw text.
            vectors: Precomputed vectors, `[items, dimensions]`.
            tags: Each item's tags.
            vocabulary: The name of each column of `bag`, or the words to look for in `texts`.
            user_ids: The id of each row of `likes`.
            item_ids: The id of each column of `likes`.
            times: `[users, items]`, with the time of each like in seconds.

        Returns:
            The data, with its own copy of the matrices.

        Raises:
            CDLError: If the shapes do not agree, or a value is negative or not finite.
        """
        matrix = _weights(likes)
        users, items = matrix.shape
        content = content_from(bag, texts, vectors, tags, vocabulary, items)
        if len(content) != items:
            fix = "Transpose likes." if len(content) == users else "Give content for every column."
            raise CDLError(
                f"likes must be [users, items] and is [{users:,}, {items:,}], "
                f"but there is content for {len(content):,} items. {fix}"
            )
        user_ids = Ids(range(users) if user_ids is None else user_ids, "user")
        item_ids = Ids(range(items) if item_ids is None else item_ids, "item")
        if (len(user_ids), len(item_ids)) != matrix.shape:
            raise CDLError(
                f"likes is [{users:,}, {items:,}], but there are {len(user_ids):,} user ids and "
                f"{len(item_ids):,} item ids. Give one for each row and each column."
            )
        dismissed = sp.csr_array(matrix.shape, dtype=np.float32)
        data = cls(user_ids, item_ids, matrix, content, dismissed, _times(times, matrix))
        return without_strays(data)

    @classmethod
    def generated(cls, users: int = 1500, items: int = 1200, seed: int = 0) -> Dataset:
        """Make up a catalogue of how-to books and their readers, to try things on.

        Args:
            users: How many readers. Their ids are "u0", "u1" and so on.
            items: How many books. Their ids are "b0", "b1" and so on.
            seed: Chooses the catalogue.

        Returns:
            The data.
        """
        likes, titles = generate(users, items, seed)
        user_ids = [f"u{number}" for number in range(users)]
        item_ids = [f"b{number}" for number in range(items)]
        data = cls.from_matrices(likes, texts=titles, user_ids=user_ids, item_ids=item_ids)
        return replace(data, report=f"A generated catalogue: {data.summary()}")

    def with_vectors(self, vectors: Any) -> Dataset:
        """Give the items precomputed vectors, such as a model of your own made.

        Args:
            vectors: `[items, dimensions]`, in the order of `item_ids`. NaN is an unknown number,
                and a row of NaN or of zeros is an item without a vector.

        Returns:
            A copy of the data.
        """
        return replace(self, content=with_vectors(self.content, vectors))

    def with_features(self, features: Mapping[str, Any]) -> Dataset:
        """Give the items further arrays, which an encoder reads through inputs of those names.

        Args:
            features: By name, an array of any shape whose rows are in the order of `item_ids`.
                A row of NaN or of zeros is an item without that feature.

        Returns:
            A copy of the data.

        Example:
            >>> heard = data.with_features({"audio": np.ones((len(data.item_ids), 20, 8))})
            >>> list(heard.content.features)
            ['audio']
        """
        return replace(self, content=with_features(self.content, features))

    def split(
        self,
        test_fraction: float | None = None,
        seed: int = 0,
        *,
        train_per_user: int | None = None,
        by: str = "user",
        at: Time = None,
    ) -> tuple[Dataset, Dataset]:
        """Divide the likes into a training and a test set. Both keep every user and item.

        Args:
            test_fraction: The share to hold out; 0.2 if omitted.
            seed: Chooses the split.
            train_per_user: Instead of a share, keep this many likes a user (the paper's P).
            by: `"user"` holds out a share of each user's likes, always leaving one. `"item"` holds
                out all likes of a share of the items, which become new. `"time"` holds out the
                latest likes; with an order and no times, each user's. The training set is then the
                data as it stood at the cut. The test set keeps later repeats for `evaluate`.
            at: Instead of a share, the date or time from which likes are held out.

        Returns:
            The training set and the test set.

        Example:
            >>> train, test = data.split(train_per_user=1)
            >>> train.likes.nnz + test.likes.nnz == data.likes.nnz
            True
        """
        require_count("seed", seed, minimum=0)
        rng = np.random.default_rng(seed)
        if at is not None:
            if by != "time" or test_fraction is not None or train_per_user is not None:
                raise CDLError('at goes with by="time" alone, in place of a share.')
            return _cut(self, np.nextafter(moment(at, np.inf), -np.inf))
        if train_per_user is None:
            fraction = 0.2 if test_fraction is None else test_fraction
            require_number("test_fraction", fraction, below=1)
            if by == "time" and self.times is None and self.order is not None:
                held = splits.fraction_of_each_user(self.likes, fraction, rng, self.order)
            elif by == "time":
                return _cut(
                    self, np.nanquantile(_required_times(self), 1 - fraction, method="lower")
                )
            else:
                held = splits.share_by(by, self.likes, fraction, rng)
        elif test_fraction is None and by == "user":
            require_count("train_per_user", train_per_user)
            held = splits.all_but_first(self.likes, train_per_user, rng.random(self.likes.nnz))
        else:
            raise CDLError("Give train_per_user alone, without test_fraction or by.")
        data = replace(self, sampled=self.sampled or by != "time")
        train = with_pairs(data, ~held)
        test = with_pairs(data, held)
        if by == "item":  # whatever their dates say, these have had no chance
            is_added = flags(self.added, len(self.item_ids)) | (test.like_counts() > 0)
            train = replace(train, added=is_added)
        return train, test

    def __repr__(self) -> str:
        return f"<Dataset: {self.summary()}>"


def _required_times(data: Dataset) -> np.ndarray:
    if data.times is None:
        raise CDLError(
            "No times were read, so there is no split by time. The data set's report says why; "
            "name the column with time_column, and its layout with time_format."
        )
    return data.times


def _cut(data: Dataset, end: float) -> tuple[Dataset, Dataset]:
    """Split into what came up to a moment, and what came after it."""
    _required_times(data)
    past = cutting.until(data, end)
    return past, cutting.after(data, end)


def with_weights(data: Dataset, weights: Any) -> Dataset:
    """Make a copy of the data in which the same likes have other weights."""
    matrix = _weights(weights)
    likes = data.likes
    if matrix.shape != likes.shape or (matrix.astype(bool) != likes.astype(bool)).nnz:
        raise CDLError(
            "weights must have the shape of data.likes, and an entry for just its likes."
        )
    return replace(data, likes=matrix)


def for_validation(
    data: Dataset, fraction: float, seed: int, by: str = "user"
) -> tuple[Dataset, Dataset]:
    """Split, only to watch the training of a model that is meant for the future."""
    train, held_out = data.split(fraction, seed, by=by)
    return replace(train, sampled=data.sampled), held_out


def with_text_model_at(data: Dataset, place: PathLike | None) -> Dataset:
    """Make a copy of the data whose text model is to be found in another place."""
    if place is None:
        return data
    if data.content.text_model is None:
        raise CDLError("This model was trained without a text model. Leave it out, or train again.")
    return replace(
        data, content=replace(data.content, text_model=data.content.text_model.at(place))
    )


def _weights(likes: Any) -> sp.csr_array:
    if np.ndim(likes) != 2:
        raise CDLError("likes must be a matrix, [users, items]. For tables, use from_files.")
    matrix = compact(likes)
    if not np.all(np.isfinite(matrix.data) & (matrix.data > 0)):
        raise CDLError("likes holds NaN, infinite or negative entries. Write 0 for no like.")
    return matrix


def _times(times: Any, likes: sp.csr_array) -> np.ndarray | None:
    if times is None:
        return None
    if np.shape(times) == likes.shape:
        seconds = sp.csr_array(times, dtype=np.float64)[splits.pair_rows(likes), likes.indices]
        if np.isfinite(seconds).all():
            return in_seconds(np.asarray(seconds))
    raise CDLError("times must have the shape of likes, and a number of seconds for each like.")
