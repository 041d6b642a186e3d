"""Every setting, with its default, and how presets, files and overrides are merged."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
    model_validator,
)

from rvdask.errors import RvdaskError

Positive = Annotated[float, Field(gt=0)]
Config = str | os.PathLike[str] | Mapping[str, Any]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


class CatalogueSettings(Section):
    columns: dict[str, str] = {}
    units: dict[str, str] = {}
    magnitude_range: tuple[float, float] | None = None
    distances: Literal["best", "parallax"] = "best"
    parallax_zero_point: float = 0.0
    distance_prior_kpc: Positive = 1.35
    mock_selection: bool = False
    test_fraction: Annotated[float, Field(ge=0, le=1)] = 0.1
    split_seed: NonNegativeInt = 0

    @model_validator(mode="after")
    def _range_is_in_order(self) -> Self:
        if self.magnitude_range and self.magnitude_range[0] >= self.magnitude_range[1]:
            raise ValueError("magnitude_range is [brightest, faintest], such as [6, 14.5]")
        return self


class CutSettings(Section):
    radial_velocity_error: Positive = 5.0
    proper_motion_error: Positive = 0.07
    distance_error: Positive = 0.75


class InputSettings(Section):
    offsets: tuple[float, float, float, float, float] = (-8.0, 0.0, 0.0, 0.0, 0.0)
    scales: tuple[Positive, Positive, Positive, Positive, Positive] = (1.5, 1.5, 0.4, 15.0, 15.0)
    velocity_scale: Positive = 40.0
    extra: tuple[str, ...] = ()
    absolute_magnitude: str | None = None

    @property
    def further_columns(self) -> tuple[str, ...]:
        """The columns, beyond astrometry, that the network's inputs are made from."""
        magnitude = (self.absolute_magnitude,) if self.absolute_magnitude else ()
        return tuple(dict.fromkeys(self.extra + magnitude))


class ModelSettings(Section):
    kind: Literal["bnn", "mixture"] = "bnn"
    weights: str | None = None


class BnnSettings(Section):
    members: PositiveInt = 1
    layers: PositiveInt = 8
    width: PositiveInt = 64
    kinematic: bool = False
    redraw: bool = True
    draws: Annotated[int, Field(ge=2)] = 64
    batch_size: PositiveInt = 256
    learning_rate: Positive = 0.005
    steps: PositiveInt = 8000


class MixtureSettings(Section):
    members: PositiveInt = 4
    layers: PositiveInt = 4
    width: PositiveInt = 96
    kinematic: bool = True
    redraw: bool = False
    components: PositiveInt = 5
    batch_size: PositiveInt = 1024
    learning_rate: Positive = 0.005
    steps: PositiveInt = 8000


class TrainingSettings(Section):
    schedule: Literal["budget", "plateau"] = "budget"
    patience: PositiveInt = 10
    min_learning_rate: Positive = 1e-5
    max_epochs: PositiveInt = 500
    max_gradient_norm: Annotated[float, Field(ge=0)] = 1.0
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 10.0


class PredictionSettings(Section):
    stars: Literal["missing", "all"] = "missing"
    samples: Annotated[int, Field(ge=2, le=100_000)] = 250
    kernel_noise: bool | Literal["auto"] = "auto"
    precision: Literal["auto", "float32", "bfloat16"] = "auto"


class ClusterSettings(Section):
    kind: Literal["local", "cuda", "slurm"] = "local"
    workers: PositiveInt | None = None
    memory_limit: str | None = None
    scheduler: str | None = None
    dashboard: str = "127.0.0.1:8787"


class SlurmSettings(Section):
    pass


class Settings(Section):
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    catalogue: CatalogueSettings = CatalogueSettings()
    cuts: CutSettings = CutSettings()
    inputs: InputSettings = InputSettings()
    model: ModelSettings = ModelSettings()
    bnn: BnnSettings = BnnSettings()
    mixture: MixtureSettings = MixtureSettings()
    training: TrainingSettings = TrainingSettings()
    prediction: PredictionSettings = PredictionSettings()
    cluster: ClusterSettings = ClusterSettings()
    slurm: SlurmSettings = SlurmSettings()

    @property
    def network(self) -> BnnSettings | MixtureSettings:
        """The section of the model that is to be trained."""
        return self.bnn if self.model.kind == "bnn" else self.mixture


def presets() -> dict[str, Path]:
    """The presets by name: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def load_settings(*layers: Config) -> Settings:
    """The defaults, overridden by each preset name, TOML file or nested mapping in turn."""
    merged: dict[str, Any] = {}
    for layer in layers:
        merged = _merge(merged, layer if isinstance(layer, Mapping) else _read_toml(layer))
    try:
        return Settings.model_validate(merged)
    except ValidationError as error:
        raise RvdaskError(" ".join(_explain(problem) for problem in error.errors())) from None


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`section.key=value` texts as a nested mapping. A value is TOML, or else plain text."""
    merged: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not key:
            raise RvdaskError(f"--set {assignment}: write it as section.key=value.")
        try:
            value: Any = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            is_list = text.startswith("[") and text.endswith("]")
            value = [item.strip() for item in text[1:-1].split(",")] if is_list else text
        for name in reversed(key.split(".", 2)):
            value = {name: value}
        merged = _merge(merged, value)
    return merged


def _merge(base: Mapping[str, Any], update: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in update.items():
        nested = isinstance(value, Mapping) and isinstance(merged.get(key), Mapping)
        merged[key] = _merge(merged[key], value) if nested else value
    return merged


def _read_toml(name: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(name).expanduser()
    if not path.is_file():
        if str(name) not in presets():
            raise RvdaskError(
                f"{name} is neither a settings file nor a preset ({', '.join(presets())})."
            )
        path = presets()[str(name)]
    raw = path.read_bytes()
    encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    try:
        return tomllib.loads("\n".join(text.splitlines()))
    except tomllib.TOMLDecodeError as error:
        raise RvdaskError(f"{path} is not valid TOML: {error}.") from None


def _explain(problem: Mapping[str, Any]) -> str:
    place = [str(part) for part in problem["loc"]]
    if problem["type"] != "extra_forbidden":
        return f"Setting {'.'.join(place)} = {problem['input']!r}: {problem['msg']}."
    section = type(getattr(Settings(), place[0])) if len(place) > 1 else Settings
    return f"There is no setting {'.'.join(place)}; choose from {', '.join(section.model_fields)}."
