"""What a section of the settings is made of, and what every model's section has."""

from typing import Annotated, ClassVar

from pydantic import BaseModel, ConfigDict, Field, PositiveInt

Positive = Annotated[float, Field(gt=0)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


class NetworkSettings(Section):
    """A model's own section. It gives these their defaults, and may add more."""

    label: ClassVar[str]
    max_passes: ClassVar[int]  # Over the training stars, which caps a small catalogue's steps.
    held_out: ClassVar[float] = 0.0  # The share of them by which training stops early.
    lowers_precision: ClassVar[bool] = False  # Whether the `precision` settings apply.
    slow_on_cpus: ClassVar[str] = ""  # What to tell someone who starts a long training there.

    members: PositiveInt
    layers: PositiveInt
    width: PositiveInt
    kinematic: bool
    redraw: bool
    batch_size: PositiveInt
    learning_rate: Positive
    steps: PositiveInt

    @property
    def outputs(self) -> int:
        return 1

    @property
    def training_draws(self) -> int | None:
        """How many draws of the network its loss is made from, if it draws at all."""
        return None
