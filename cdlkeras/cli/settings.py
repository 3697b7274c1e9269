"""From flags to the arguments of `CDL`."""

from argparse import Namespace
from typing import Any

from cdlkeras.cli.inputs import given
from cdlkeras.errors import CDLError
from cdlkeras.training.network.architecture import ENCODERS

_MODEL_FLAGS = (
    "preset",
    "encoder",
    "factors",
    "depth",
    "pretrain_epochs",
    "two_step",
    "calibrate",
    "text_model",
    "picture_model",
    "use_columns",
    "query_prefix",
    "passage_prefix",
    "seed",
)


def model_arguments(options: Namespace) -> dict[str, Any]:
    """Collect the flags that describe the model, and choose an encoder for any vectors."""
    arguments = given(options, _MODEL_FLAGS)
    if options.vectors:
        arguments.setdefault("encoder", "joined" if options.text_model else "dense")
    if options.embeddings:
        if options.encoder not in ("cnn", "rnn"):
            raise CDLError("--embeddings goes with --encoder cnn or --encoder rnn.")
        arguments["encoder"] = ENCODERS[options.encoder](embeddings=options.embeddings)
    return arguments
