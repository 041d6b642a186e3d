"""The [mixture] section of the settings."""

from pydantic import PositiveInt

from rvdask.sections import NetworkSettings, Positive


class MixtureSettings(NetworkSettings):
    label = "mixture network"
    max_passes = 60
    stops_early = True

    members: PositiveInt = 4
    layers: PositiveInt = 4
    width: PositiveInt = 96
    kinematic: bool = True
    redraw: bool = False
    components: PositiveInt = 5
    """Gaussians for each star."""
    batch_size: PositiveInt = 1024
    learning_rate: Positive = 0.005
    steps: PositiveInt = 4000

    @property
    def outputs(self) -> int:
        return 3 * self.components


DEFAULTS = MixtureSettings()
