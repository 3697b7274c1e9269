"""From flags to the arguments of `CDL`."""

from argparse import Namespace
from typing import Any

from cdlkeras.cli.inputs import given
from cdlkeras.errors import CDLError
from cdlkeras.training.architecture import ENCODERS

_MODEL_FLAGS = (
    "preset",
    "encoder",
    "factors",
    "depth",
    "pretrain_epochs",
    "two_step",
    "calibrate",
    "seed",
)


def model_arguments(options: Namespace) -> dict[str, Any]:
    arguments = given(options, _MODEL_FLAGS)
    if options.vectors and arguments.setdefault("encoder", "dense") != "dense":
        raise CDLError("--vectors are read by the dense encoder only. Leave out --encoder.")
    if options.embeddings:
        if options.encoder not in ("cnn", "rnn"):
            raise CDLError("--embeddings goes with --encoder cnn or --encoder rnn.")
        arguments["encoder"] = ENCODERS[options.encoder](embeddings=options.embeddings)
    return arguments
