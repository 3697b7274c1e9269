"""Two ways to run a sentence model, which give the same vectors: ONNX Runtime and PyTorch."""

import importlib.util
import json
import os
import re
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
_USUAL_LENGTH = 512
_TEXTS_AT_ONCE = 32


class Reading(NamedTuple):
    """How a text is read. None stands for the model's own way.

    Attributes:
        length: How many tokens are read.
        pooling: How their vectors become one.
        prompt: What the model puts before every text.
        width: How many of a vector's numbers are kept.
    """

    length: int | None = None
    pooling: str | None = None
    prompt: str | None = None
    width: int | None = None


class Runtime(Protocol):
    """A loaded model, which turns texts into vectors."""

    reading: Reading
    prompts: dict[str, str]  # by what they are for, such as "query"

    def vectors(self, texts: list[str]) -> np.ndarray: ...


class _Unsuitable(Exception):
    """Why one runtime cannot run a model."""


def _require(modules: tuple[str, ...], extra: str) -> None:
    for name in modules:
        is_blocked = sys.modules.get(name, True) is None
        if is_blocked or not importlib.util.find_spec(name):
            raise _Unsuitable(
                f'it is not installed; in the cdlkeras folder, run: pip install ".[{extra}]"'
            )


def _pooling_in(settings: dict[str, Any]) -> str | None:
    """Name the pooling of a sentence-transformers module, if it is a single one that we have."""
    named = settings.get("pooling_mode")
    if named:
        return named if named in tuple(_POOLINGS) else None
    switched_on = [key for key, value in settings.items() if value is True and "mode" in key]
    for pooling, switch in _POOLINGS.items():
        if switched_on == [f"pooling_mode_{switch}"]:
            return pooling
    return None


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


def _fetch_weights(files: ModelFiles, onnx_file: Path) -> None:
    """Fetch the file of weights that an ONNX file names, if it names one."""
    graph = onnx_file.read_bytes()
    folder = "onnx/" if onnx_file.parent.name == "onnx" else ""
    # Each such tensor has the key "location", and then a string's tag, length and bytes.
    for length, rest in set(re.findall(rb"location\x12(.)([\w.-]+)", graph, re.DOTALL)):
        files.path(folder + rest[: length[0]].decode())


class OnnxRuntime:
    """Runs a model's ONNX file, and pools its token vectors."""

    def __init__(self, files: ModelFiles, reading: Reading) -> None:
        _require(("onnxruntime", "tokenizers", "huggingface_hub"), "onnx")
        path = files.first_of(*_ONNX_FILES)
        tokenizer_path = files.path("tokenizer.json") if path else None
        if not (path and tokenizer_path):
            raise _Unsuitable("found no onnx/model.onnx and tokenizer.json")
        if path.stat().st_size < 1 << 24:  # a very large model keeps its weights beside it
            _fetch_weights(files, path)
        os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
        import onnxruntime

        if os.environ["ORT_DISABLE_TELEMETRY"] == "1":  # older releases do not read the variable
            onnxruntime.disable_telemetry_events()

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = usable_cores()
        options.log_severity_level = 3
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        self._session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
        outputs = [output.name for output in self._session.get_outputs()]
        self._output = "sentence_embedding" if "sentence_embedding" in outputs else outputs[0]
        self.prompts: dict[str, str] = {}
        is_given = reading.length and reading.pooling and reading.prompt is not None
        self.reading = reading if is_given else self._own_reading(files, reading)
        self._tokenizer = _open_tokenizer(tokenizer_path, self.reading.length or _USUAL_LENGTH)

    def _own_reading(self, files: ModelFiles, given: Reading) -> Reading:
        """Find how sentence-transformers would read a text, where that is not `given`."""
        original = files.original()
        pooling = "mean"
        pools_prompt = True
        for module in original.settings("modules.json"):
            kind = module["type"].rpartition(".")[2]
            if kind == "Pooling":
                pooling_settings = original.settings(f"{module['path']}/config.json")
                pooling = _pooling_in(pooling_settings) or ""
                pools_prompt = pooling_settings.get("include_prompt", True)
            known = kind in ("Transformer", "Pooling", "Normalize") and pooling
            if not known and self._output != "sentence_embedding":
                raise _Unsuitable(f"its ONNX file lacks the model's {kind} step")
        most = (
            files.settings("tokenizer_config.json").get("model_max_length", _USUAL_LENGTH),
            files.settings("config.json").get("max_position_embeddings", _USUAL_LENGTH),
        )
        length = original.settings("sentence_bert_config.json").get("max_seq_length") or min(most)
        reading = given._replace(
            length=given.length or int(length), pooling=given.pooling or pooling or "mean"
        )
        if given.prompt is not None:
            return reading

        settings = original.settings("config_sentence_transformers.json")
        self.prompts = settings.get("prompts") or {}
        if any(self.prompts.values()) and not pools_prompt:
            raise _Unsuitable("the model leaves its prompts out of the pooling")
        prompt = self.prompts.get(settings.get("default_prompt_name"), "")
        return reading._replace(prompt=prompt, width=settings.get("truncate_dim"))

    def vectors(self, texts: list[str]) -> np.ndarray:
        texts = [(self.reading.prompt or "") + text for text in texts]
        starts = range(0, len(texts), _TEXTS_AT_ONCE)
        pooled = [self._pooled(texts[start : start + _TEXTS_AT_ONCE]) for start in starts]
        return np.concatenate(pooled)[:, : self.reading.width]

    def _pooled(self, texts: list[str]) -> np.ndarray:
        ids_by_text = [self._tokenizer.encode(text).ids for text in texts]
        lengths = np.array(list(map(len, ids_by_text)))
        positions = np.arange(lengths.max())
        is_token = positions < lengths[:, None]  # [texts, positions]
        ids = np.zeros(is_token.shape, np.int64)
        ids[is_token] = np.concatenate(ids_by_text)
        possible_inputs = {
            "input_ids": ids,
            "attention_mask": is_token.astype(np.int64),
            "token_type_ids": np.zeros_like(ids),
            "position_ids": np.zeros_like(ids) + positions,
        }
        inputs = {spec.name: possible_inputs[spec.name] for spec in self._session.get_inputs()}
        vectors = np.asarray(self._session.run([self._output], inputs)[0], np.float32)

        if vectors.ndim == 2:  # the model has pooled them itself
            return vectors
        if self.reading.pooling == "cls":
            return vectors[:, 0]
        if self.reading.pooling == "lasttoken":
            return vectors[np.arange(len(texts)), lengths - 1]
        if self.reading.pooling == "max":
            return np.where(is_token[..., None], vectors, -np.inf).max(axis=1)
        return (vectors * is_token[..., None]).sum(axis=1) / lengths[:, None]


class TorchRuntime:
    """Runs a model through sentence-transformers."""

    def __init__(self, files: ModelFiles, reading: Reading) -> None:
        _require(("sentence_transformers",), "text")
        # transformers 4 also imports its TensorFlow half, which fails beside Keras 3 alone.
        if importlib.util.find_spec("tf_keras") is None:
            os.environ.setdefault("USE_TF", "0")
        import sentence_transformers
        import transformers

        transformers.logging.disable_progress_bar()
        if "/" in files.place and not files.first_of("modules.json", "config.json"):
            raise _Unsuitable("found no such model")
        loading = {"revision": files.revision, "trust_remote_code": False}
        try:
            model = sentence_transformers.SentenceTransformer(
                files.place, local_files_only=True, **loading
            )
        except Exception:
            model = sentence_transformers.SentenceTransformer(files.place, **loading)
        model.max_seq_length = reading.length or model.max_seq_length
        poolings = [
            _pooling_in(step.get_config_dict())
            for step in model
            if type(step).__name__ == "Pooling"
        ]
        self.prompts = dict(model.prompts)
        prompt = self.prompts.get(model.default_prompt_name, "")
        self.reading = Reading(model.max_seq_length, next(iter(poolings), None), prompt)
        self._width = reading.width
        self.save = model.save
        self._model = model

    def vectors(self, texts: list[str]) -> np.ndarray:
        vectors = np.asarray(self._model.encode(texts, show_progress_bar=False), np.float32)
        return vectors[:, : self._width]


def runtime_for(files: ModelFiles, reading: Reading, advice: str) -> Runtime:
    """Load a model with the first runtime that can, or say why each cannot."""
    causes = []
    for name, kind in (("ONNX Runtime", OnnxRuntime), ("sentence-transformers", TorchRuntime)):
        try:
            return kind(files, reading)
        except Exception as error:
            causes.append(f"With {name}: {' '.join(str(error).split())[:200]}.")
    raise NoTextModel(f"Cannot load the text model {files.place}. {' '.join(causes)} {advice}")
