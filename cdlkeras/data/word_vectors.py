"""GloVe and word2vec text files: a word and its numbers on each line."""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from cdlkeras.data.formats.textfile import stream_lines
from cdlkeras.data.text.tokenizer import Vocabulary, fold
from cdlkeras.errors import CDLError, examples
from cdlkeras.system import PathLike


def read_word_vectors(path: PathLike, vocabulary: Sequence[str]) -> np.ndarray:
    """Read `[vocabulary, dimensions]`, zero for a word the file lacks. Its first spelling wins."""
    size, lines = _size_and_lines(path)
    missing = dict(Vocabulary.of(vocabulary).columns)
    vectors = np.zeros((len(vocabulary), size), np.float32)
    for number, line in lines:
        if fold(line.split(maxsplit=1)[0]) not in missing:
            continue
        word, vector = _word_and_vector(line, size)
        if vector is None:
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


def _size_and_lines(path: PathLike) -> tuple[int, Iterator[tuple[int, str]]]:
    """Find the number of dimensions, and return the numbered lines that hold vectors."""
    lines: Iterator[tuple[int, str]]
    lines = ((number, line.strip()) for number, line in stream_lines(path) if line.strip())
    number, first = next(lines, (1, ""))
    fields = first.split()
    if len(fields) == 2 and all(field.isdecimal() for field in fields):
        size = int(fields[1])  # word2vec's header: the numbers of words and dimensions
    else:
        size = len(fields) - 1
        lines = chain([(number, first)], lines)
    if not 0 < size <= 100_000:
        raise CDLError(f"{path}, line {number}: expected a word and its vector, split by spaces.")
    return size, lines


def _word_and_vector(line: str, size: int) -> tuple[str, np.ndarray | None]:
    """Split a line from its end, since a few of GloVe's words hold spaces. None if it is bad."""
    word, *numbers = line.rsplit(maxsplit=size)
    try:
        vector = np.array(numbers, np.float32)
    except ValueError:
        return word, None
    has_extra_number = " " in word and word.split()[-1].lstrip("-").replace(".", "", 1).isdecimal()
    if len(vector) != size or has_extra_number or not np.isfinite(vector).all():
        return word, None
    return word, vector
