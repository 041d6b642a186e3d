"""Every setting, with its default, and how presets, files and overrides are merged."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
    create_model,
    field_validator,
    model_validator,
)

from rvdask.errors import RvdaskError
from rvdask.models import KINDS, defaults_of
from rvdask.sections import NetworkSettings, Positive, Section

JobWord = Annotated[str, Field(pattern=r"^\w[\w.,@+-]*$")]  # Safe to put in a job script.
Precision = Literal["auto", "float32", "bfloat16"]
Config = str | os.PathLike[str] | Mapping[str, Any]


def _path_as_text(value: Any) -> Any:
    return str(value) if isinstance(value, os.PathLike) else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class CatalogueSettings(Section):
    columns: dict[str, str] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    keep: Annotated[tuple[str, ...], BeforeValidator(_as_list)] = ()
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


def further_column(name: str) -> str:
    """The catalogue's name for a user's further input."""
    return f"input_{name}"


class ModelSettings(Section):
    kind: Literal[KINDS] = "bnn"  # type: ignore[valid-type]
    weights: Annotated[str | None, BeforeValidator(_path_as_text)] = None


class TrainingSettings(Section):
    schedule: Literal["budget", "plateau"] = "budget"
    patience: PositiveInt = 10
    min_learning_rate: Positive = 1e-5
    max_epochs: PositiveInt = 500
    max_gradient_norm: Annotated[float, Field(ge=0)] = 1.0
    precision: Precision = "auto"
    checkpoint_seconds: Annotated[float, Field(ge=0)] = 10.0


class PredictionSettings(Section):
    stars: Literal["missing", "all"] = "missing"
    samples: Annotated[int, Field(ge=2, le=100_000)] = 250
    kernel_noise: bool = False
    precision: Precision = "auto"


class ClusterSettings(Section):
    kind: Literal["local", "cuda", "slurm"] = "local"
    workers: PositiveInt | None = None
    memory_limit: str | None = None
    scheduler: Annotated[str, Field(min_length=1)] | None = None
    dashboard: str = "127.0.0.1:8787"

    @field_validator("memory_limit")
    @classmethod
    def _is_a_size(cls, text: str | None) -> str | None:
        if text is not None and not re.fullmatch(r"(?i)(?=.*[1-9])\d+(\.\d+)? ?[MGT]i?B", text):
            raise ValueError("give each worker's memory with its unit, such as 4GB")
        return text

    @field_validator("dashboard")
    @classmethod
    def _is_an_address(cls, text: str) -> str:
        found = re.fullmatch(r"(?:[\w.-]*:)?(\d+)", text)
        if text != "none" and not (found and int(found[1]) < 2**16):
            raise ValueError("give a port, an address such as 127.0.0.1:8787, or none")
        return text

    @model_validator(mode="after")
    def _is_started_or_joined(self) -> Self:
        if self.scheduler and self.kind != "local":
            raise ValueError("--scheduler joins a cluster and --cluster starts one; give only one")
        return self


class SlurmSettings(Section):
    partition: JobWord | None = None
    account: JobWord | None = None
    interface: JobWord | None = None
    cores: PositiveInt = 1
    gpu: bool | JobWord = False
    walltime: str = "01:00:00"
    lifetime: str | None = None

    @field_validator("walltime", mode="before")
    @classmethod
    def _is_a_walltime(cls, value: Any) -> str:
        # TOML reads an unquoted 02:00:00 as a time of day.
        if not re.fullmatch(r"(?=.*[1-9])(\d+-)?\d+:[0-5]\d:[0-5]\d", str(value)):
            raise ValueError("write it as hours:minutes:seconds or days-hours:minutes:seconds")
        return str(value)

    @property
    def walltime_seconds(self) -> int:
        parts = reversed(re.split("[-:]", self.walltime))
        return sum(int(n) * unit for n, unit in zip(parts, (1, 60, 3600, 86400), strict=False))

    @property
    def lifetime_seconds(self) -> float:
        if self.lifetime is None:
            return self.walltime_seconds - min(self.walltime_seconds / 5, 300)
        return float(self.lifetime[:-1]) * {"s": 1, "m": 60, "h": 3600}[self.lifetime[-1]]

    @model_validator(mode="after")
    def _lifetime_fits(self) -> Self:
        written_well = self.lifetime is None or re.fullmatch(r"\d+(\.\d+)?[smh]", self.lifetime)
        if not written_well or not 0 < self.lifetime_seconds < self.walltime_seconds:
            raise ValueError("lifetime is a time such as 90s, 55m or 3.5h, below the walltime")
        return self


if TYPE_CHECKING:
    _ModelSections = Section
else:
    _ModelSections = create_model(
        "_ModelSections",
        __base__=Section,
        **{name: (type(defaults_of(name)), defaults_of(name)) for name in KINDS},
    )


class Settings(_ModelSections):
    """These sections, and one for each kind of model."""

    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    catalogue: CatalogueSettings = CatalogueSettings()
    cuts: CutSettings = CutSettings()
    inputs: InputSettings = InputSettings()
    model: ModelSettings = ModelSettings()
    training: TrainingSettings = TrainingSettings()
    prediction: PredictionSettings = PredictionSettings()
    cluster: ClusterSettings = ClusterSettings()
    slurm: SlurmSettings = SlurmSettings()

    @property
    def network(self) -> NetworkSettings:
        """The section of the model that is to be trained."""
        return getattr(self, self.model.kind)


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


def as_layers(config: Config | Sequence[Config] | None, weights: Any) -> list[Config]:
    """The `config` and `weights` of a Python call, for `load_settings`."""
    layers: list[Any] = [*config] if isinstance(config, list | tuple) else [config or {}]
    return layers if weights is None else [*layers, {"model": {"weights": str(weights)}}]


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
