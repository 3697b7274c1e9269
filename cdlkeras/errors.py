"""The exception that cdlkeras raises for things that a user can put right."""

import importlib
import math
import numbers
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any


class CDLError(ValueError):
    """Bad input, an impossible setting or a diverged run. The message says what to do."""


class UnknownId(CDLError):
    """A user or an item that the model does not have."""


class NoTextModel(CDLError):
    """The text model that a model was trained with cannot be had here."""


def optional_module(name: str, purpose: str, extra: str) -> Any:
    """Import a module, or raise an error that names the `extra` which brings it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise CDLError(
            f'{purpose} needs {name}, which comes with the extra "{extra}". '
            f'In the cdlkeras folder, run: pip install ".[{extra}]"'
        ) from None


def examples(values: Iterable[object], limit: int = 3) -> str:
    """Quote the first few values for a message."""
    shown = [repr(str(value)[:60]) for value in islice(values, limit + 1)]
    return ", ".join(shown[:limit]) + (", ..." if len(shown) > limit else "")


def require_count(name: str, value: object, minimum: int = 1, maximum: int = 2**31 - 1) -> None:
    """Require a whole number within these bounds."""
    limit = ""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        if minimum <= int(value) <= maximum:
            return
        if int(value) > maximum:
            limit = f" and at most {maximum:,}"
    raise CDLError(f"{name} must be a whole number, {minimum} or more{limit}; got {value!r}.")


def require_number(name: str, value: object, zero: bool = False, below: float = math.inf) -> None:
    """Require a finite number above 0 (or equal to it, with `zero`) and under `below`."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (0 < number < below or (zero and number == 0)):
        lower = "0 or more" if zero else "above 0"
        upper = f" and below {below:g}" if below < math.inf else ""
        raise CDLError(f"{name} must be a number {lower}{upper}; got {value!r}.")


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Require one of the `choices`."""
    if value not in choices:
        raise CDLError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def require_share(name: str, value: object) -> None:
    """Require a number from 0 to 1."""
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1):
        raise CDLError(f"{name} must be a number from 0 to 1; got {value!r}.")


def require_package(name: str, purpose: str) -> None:
    """Import a package that only some work needs."""
    try:
        importlib.import_module(name)
    except ImportError as error:
        raise CDLError(
            f"{purpose} needs {name}, which cannot be imported here. Install it, or take the "
            "files to a machine that has it."
        ) from error
