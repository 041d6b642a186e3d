"""What a section of the settings is made of, and what every model's section has."""

from typing import Annotated, ClassVar

from pydantic import BaseModel, ConfigDict, Field, PositiveInt

Positive = Annotated[float, Field(gt=0)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )


class NetworkSettings(Section):
    """A model's own section. It gives these their defaults, and may add more."""

    label: ClassVar[str]
    max_passes: ClassVar[int]  # Over the training stars, which caps a small catalogue's steps.
    stops_early: ClassVar[bool] = False  # By its loss on held-out stars.
    lowers_precision: ClassVar[bool] = False  # Whether the `precision` settings apply.
    slow_on_cpus: ClassVar[str] = ""  # What to tell someone who starts a long training there.

    members: PositiveInt
    """Networks in the ensemble."""
    layers: PositiveInt
    """Hidden layers."""
    width: PositiveInt
    """Units in each."""
    kinematic: bool
    """Kinematic inputs in place of the paper's."""
    redraw: bool
    """Redraw the training stars from their errors for each epoch."""
    batch_size: PositiveInt
    """Stars in a step."""
    learning_rate: Positive
    """The peak or starting rate."""
    steps: PositiveInt
    """The budget of each member."""

    @property
    def outputs(self) -> int:
        return 1

    @property
    def training_draws(self) -> int | None:
        """How many draws of the network its loss is made from, if it draws at all."""
        return None
