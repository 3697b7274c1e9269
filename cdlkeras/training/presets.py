"""The settings behind `CDL(preset=...)`."""

from dataclasses import dataclass, replace
from typing import Any

from cdlkeras.als.equations import require_strengths
from cdlkeras.errors import CDLError, require_choice, require_count, require_number


@dataclass(frozen=True)
class Settings:
    """`CDL`'s arguments with the preset's values filled in. `fit` chooses those left as None."""

    factors: int
    depth: int
    noise: float
    a: float
    b: float | None
    lambda_u: float | None
    lambda_v: float | None
    lambda_n: float | None
    lambda_w: float
    popularity: float | None
    two_step: bool = False
    pretrain_epochs: int = 0
    calibrate: bool = False

    def __post_init__(self) -> None:
        require_count("factors", self.factors)
        require_count("depth", self.depth)
        require_count("pretrain_epochs", self.pretrain_epochs, minimum=0)
        require_number("noise", self.noise, zero=True, below=1)
        require_strengths(self.a, self.b, self.lambda_u, self.lambda_v, self.popularity)
        require_number("lambda_w", self.lambda_w, zero=True)
        if self.lambda_n is not None:
            require_number("lambda_n", self.lambda_n, zero=True)
        if self.two_step and self.lambda_n == 0:
            raise CDLError("two_step with lambda_n=0 leaves nothing to learn. Use only one.")


@dataclass(frozen=True)
class Preset:
    """A named set of defaults: the model's settings, its layers, and how it is trained."""

    settings: Settings
    weighting: str
    sigmoid: bool
    epochs: int
    learning_rate: float
    momentum: float  # Adam's beta_1
    batch_size: int
    # Unless λ_n is given. As a ratio, so that self-tuning leaves their balance alone.
    lambda_n_per_lambda_v: float
    grows: bool = False  # whether dense data gets more factors

    def with_overrides(self, **overrides: Any) -> Settings:
        """Return the settings, with those values that are not None in their place."""
        given = {}
        for name, value in overrides.items():
            if value is not None:
                # NumPy scalars, as grids yield them, would not survive saving as JSON.
                given[name] = value.item() if hasattr(value, "item") else value
        return replace(self.settings, **given)


PRESETS = {
    "default": Preset(
        Settings(
            factors=200,
            depth=1,  # a deeper encoder was no better
            noise=0.25,  # more helps cold items in long lists, and hurts them in short ones
            a=1.0,
            b=None,
            lambda_u=None,
            lambda_v=None,
            lambda_n=None,
            lambda_w=0.0,
            popularity=None,
            calibrate=True,
        ),
        weighting="tfidf",
        sigmoid=False,
        epochs=6,
        learning_rate=2e-3,
        momentum=0.5,  # every sweep moves the targets, and an epoch has few steps
        batch_size=2048,
        lambda_n_per_lambda_v=0.02,
        grows=True,
    ),
    "paper": Preset(
        Settings(
            factors=50,
            depth=2,
            noise=0.3,
            a=1.0,
            b=0.01,
            lambda_u=None,
            lambda_v=None,
            lambda_n=None,
            lambda_w=1e-3,
            popularity=0.0,
        ),
        weighting="tfidf_max",
        sigmoid=True,
        epochs=15,
        learning_rate=3e-3,
        momentum=0.9,
        batch_size=1024,
        lambda_n_per_lambda_v=5.0,
    ),
}


def preset_named(name: str) -> Preset:
    """Look up a preset."""
    require_choice("preset", name, tuple(PRESETS))
    return PRESETS[name]
