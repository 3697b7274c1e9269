"""GloVe and word2vec text files: a word and its numbers on each line."""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from cdlkeras.data.formats.textfile import stream_lines
from cdlkeras.data.text.tokenizer import Vocabulary, fold
from cdlkeras.errors import CDLError, examples
from cdlkeras.system import PathLike


def read_word_vectors(path: PathLike, vocabulary: Sequence[str]) -> np.ndarray:
    """`[vocabulary, dimensions]`, zero where the file lacks a word. Its first spelling wins."""
    lines = ((number, line.strip()) for number, line in stream_lines(path) if line.strip())
    number, first = next(lines, (1, ""))
    fields = first.split()
    if len(fields) == 2 and all(field.isdecimal() for field in fields):
        size = int(fields[1])  # word2vec's header: the numbers of words and dimensions
    else:
        size, lines = len(fields) - 1, chain([(number, first)], lines)  # type: ignore[assignment]
    if not 0 < size <= 100_000:
        raise CDLError(f"{path}, line {number}: expected a word and its vector, split by spaces.")

    missing = dict(Vocabulary.of(vocabulary).columns)
    vectors = np.zeros((len(vocabulary), size), np.float32)
    for number, line in lines:
        # A few of GloVe's words hold spaces, so a line is split from its end.
        if fold(line.split(maxsplit=1)[0]) not in missing:
            continue
        word, *numbers = line.rsplit(maxsplit=size)
        try:
            vector = np.array(numbers, np.float32)
        except ValueError:
            vector = np.array([])
        overlong = " " in word and word.split()[-1].lstrip("-").replace(".", "", 1).isdecimal()
        if len(vector) != size or overlong or not np.isfinite(vector).all():
            raise CDLError(
                f"{path}, line {number}: expected a word and {size} numbers. "
                "Use the text form of the vectors, not the binary one."
            )
        if fold(word) in missing:
            vectors[missing.pop(fold(word))] = vector
    if not vectors.any():
        raise CDLError(
            f"{path} has none of the items' words, such as {examples(vocabulary)}. "
            "Use vectors for the same language."
        )
    return vectors
