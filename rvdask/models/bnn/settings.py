"""The [bnn] section of the settings."""

from typing import Annotated

from pydantic import Field, PositiveInt

from rvdask.sections import NetworkSettings, Positive


class BnnSettings(NetworkSettings):
    label = "BNN"
    max_passes = 30
    lowers_precision = True
    slow_on_cpus = (
        "The paper's network is slow on CPUs. --model mixture trains several times faster."
    )

    members: PositiveInt = 1
    layers: PositiveInt = 8
    width: PositiveInt = 64
    kinematic: bool = False
    redraw: bool = True
    draws: Annotated[int, Field(ge=2)] = 64
    """Weight draws in the loss."""
    calibrate: bool = True
    """End by fitting the draws' width to the training stars."""
    batch_size: PositiveInt = 256
    learning_rate: Positive = 0.005
    steps: PositiveInt = 8000

    @property
    def training_draws(self) -> int:
        return self.draws


DEFAULTS = BnnSettings()
