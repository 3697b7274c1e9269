"""Two ways to run a sentence model, which give the same vectors: ONNX Runtime and PyTorch."""

import importlib.util
import json
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from cdlkeras.data.text.model_files import ModelFiles
from cdlkeras.errors import NoTextModel
from cdlkeras.system import usable_cores

# A quantised file gives other vectors, and so is never taken for the model.
_ONNX_FILES = ("onnx/model.onnx", "model.onnx")
_POOLINGS = {
    "cls": "cls_token",
    "mean": "mean_tokens",
    "max": "max_tokens",
    "lasttoken": "lasttoken",
}
_USUAL_LENGTH, _TEXTS_AT_ONCE = 512, 32


class Reading(NamedTuple):
    """How many tokens are read, and how their vectors become one. None for the model's own."""

    length: int | None = None
    pooling: str | None = None


class Runtime(Protocol):
    reading: Reading

    def vectors(self, texts: list[str]) -> np.ndarray: ...


class _Unsuitable(Exception):
    """Why one runtime cannot run a model."""


def _require(modules: tuple[str, ...], extra: str) -> None:
    if any(sys.modules.get(x, True) is None or not importlib.util.find_spec(x) for x in modules):
        raise _Unsuitable(
            f'it is not installed; in the cdlkeras folder, run: pip install ".[{extra}]"'
        )


def _pooling_in(settings: dict[str, Any]) -> str | None:
    modes = [
        x.removeprefix("pooling_mode_") for x, on in settings.items() if on is True and "mode" in x
    ]
    found = settings.get("pooling_mode") or next(
        (n for n, x in _POOLINGS.items() if [x] == modes), None
    )
    return found if found in tuple(_POOLINGS) else None


def _open_tokenizer(path: Path, max_length: int) -> Any:
    """Open a `tokenizer.json` so that it cuts a text at `max_length` tokens, and does not pad."""
    from tokenizers import Tokenizer

    # The methods that set these changed in tokenizers 1.0, but the file's format did not.
    definition = json.loads(path.read_text("utf-8"))
    definition["padding"] = None
    definition["truncation"] = {
        "direction": "Right",
        "max_length": max_length,
        "strategy": "LongestFirst",
        "stride": 0,
    }
    tokenizer = Tokenizer.from_str(json.dumps(definition))
    # Since 1.0, only a compiled tokenizer encodes.
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer


class OnnxRuntime:
    def __init__(self, files: ModelFiles, reading: Reading) -> None:
        _require(("onnxruntime", "tokenizers", "huggingface_hub"), "onnx")
        path = next(filter(None, map(files.path, _ONNX_FILES)), None)
        if not (path and (words := files.path("tokenizer.json"))):
            raise _Unsuitable("found no onnx/model.onnx and tokenizer.json")
        if path.stat().st_size < 1 << 24:  # a very large model keeps its weights beside it
            files.path(f"{'onnx/' * (path.parent.name == 'onnx')}model.onnx_data")
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = usable_cores(), 3
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        self._session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        outputs = [output.name for output in self._session.get_outputs()]
        self._output = "sentence_embedding" if "sentence_embedding" in outputs else outputs[0]
        self.reading = reading if all(reading) else self._own_reading(files, reading)
        self._tokenizer = _open_tokenizer(words, self.reading.length or _USUAL_LENGTH)

    def _own_reading(self, files: ModelFiles, given: Reading) -> Reading:
        """As sentence-transformers would read it."""
        original, pooling = files.original(), "mean"
        for module in original.settings("modules.json"):
            if (kind := module["type"].rpartition(".")[2]) == "Pooling":
                pooling = _pooling_in(original.settings(f"{module['path']}/config.json")) or ""
            known = kind in ("Transformer", "Pooling", "Normalize") and pooling
            if not known and self._output != "sentence_embedding":
                raise _Unsuitable(f"its ONNX file lacks the model's {kind} step")
        most = (
            files.settings("tokenizer_config.json").get("model_max_length", _USUAL_LENGTH),
            files.settings("config.json").get("max_position_embeddings", _USUAL_LENGTH),
        )
        length = original.settings("sentence_bert_config.json").get("max_seq_length") or min(most)
        return Reading(given.length or int(length), given.pooling or pooling or "mean")

    def vectors(self, texts: list[str]) -> np.ndarray:
        starts = range(0, len(texts), _TEXTS_AT_ONCE)
        return np.concatenate(
            [self._pooled(texts[start : start + _TEXTS_AT_ONCE]) for start in starts]
        )

    def _pooled(self, texts: list[str]) -> np.ndarray:
        rows = [self._tokenizer.encode(text).ids for text in texts]
        lengths = np.array(list(map(len, rows)))
        real = np.arange(lengths.max()) < lengths[:, None]
        ids = np.zeros(real.shape, np.int64)
        ids[real] = np.concatenate(rows)
        inputs = {
            "input_ids": ids,
            "attention_mask": real.astype(np.int64),
            "token_type_ids": 0 * ids,
        }
        inputs["position_ids"] = 0 * ids + np.arange(lengths.max())
        wanted = {own.name: inputs[own.name] for own in self._session.get_inputs()}
        tokens = np.asarray(self._session.run([self._output], wanted)[0], np.float32)
        if tokens.ndim == 2:
            return tokens
        if self.reading.pooling in ("cls", "lasttoken"):
            return tokens[np.arange(len(rows)), (lengths - 1) * (self.reading.pooling != "cls")]
        if self.reading.pooling == "max":
            return np.where(real[..., None], tokens, -np.inf).max(axis=1)
        return (tokens * real[..., None]).sum(axis=1) / lengths[:, None]


class TorchRuntime:
    def __init__(self, files: ModelFiles, reading: Reading) -> None:
        _require(("sentence_transformers",), "text")
        # transformers 4 also imports its TensorFlow half, which fails beside Keras 3 alone.
        if importlib.util.find_spec("tf_keras") is None:
            os.environ.setdefault("USE_TF", "0")
        import sentence_transformers
        import transformers

        transformers.logging.disable_progress_bar()
        if not (files.path("modules.json") or files.path("config.json")) and "/" in files.place:
            raise _Unsuitable("found no such model")
        how = {"revision": files.revision, "trust_remote_code": False}
        try:
            model = sentence_transformers.SentenceTransformer(
                files.place, local_files_only=True, **how
            )
        except Exception:
            model = sentence_transformers.SentenceTransformer(files.place, **how)
        model.max_seq_length = reading.length or model.max_seq_length
        poolings = [
            _pooling_in(x.get_config_dict()) for x in model if type(x).__name__ == "Pooling"
        ]
        self.reading = Reading(model.max_seq_length, next(iter(poolings), None))
        self.save = model.save
        self._model = model

    def vectors(self, texts: list[str]) -> np.ndarray:
        return np.asarray(self._model.encode(texts, show_progress_bar=False), np.float32)


def runtime_for(files: ModelFiles, reading: Reading, advice: str) -> Runtime:
    causes = []
    for name, kind in (("ONNX Runtime", OnnxRuntime), ("sentence-transformers", TorchRuntime)):
        try:
            return kind(files, reading)
        except Exception as error:
            causes.append(f"With {name}: {' '.join(str(error).split())[:200]}.")
    raise NoTextModel(f"Cannot load the text model {files.place}. {' '.join(causes)} {advice}")
