"""What a command's settings and inputs mean for a run that is there: keep, redo, or refuse."""

import logging
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

from upath import UPath

from rvdask.config import Settings
from rvdask.errors import RvdaskError
from rvdask.presets import as_toml
from rvdask.runs.folder import FORMAT_VERSION, NEEDS, STAGES, RunFolder, flattened
from rvdask.runs.storage import write_bytes

log = logging.getLogger(__name__)

Marks = Mapping[str, Mapping[str, Any]]  # The fingerprints of each stage's inputs.
_LISTED = 8


@dataclass(frozen=True)
class Plan:
    """The stages to finish, and where a trained model that was in the way has been put."""

    stages: list[str]
    set_aside: UPath | None


def reconcile(
    folder: RunFolder, stages: Sequence[str], settings: Settings, marks: Marks, *, overwrite: bool
) -> Plan:
    """Make sure that what the folder holds goes with these settings and inputs."""
    for need in NEEDS[stages[0]]:
        if need != "evaluate":  # The scores are made on the way.
            folder.require(need)
    wanted = {*stages, *(["evaluate"] if "report" in stages else [])}
    doomed = folder.made_from(_made_anew(folder, stages, overwrite))
    for stage in STAGES:
        if stage in doomed:
            continue
        # A model may predict with another seed than it was trained with.
        seed = stage != "train" or stage in stages
        if not (changes := folder.differences(stage, settings, marks.get(stage), seed=seed)):
            continue
        if stage == "prepare" and not folder.finished(stage):
            log.info("Preparing from the start: %s.", _listed(changes))
        elif stage != "evaluate":
            raise _refusal(folder, stage, changes, stages, settings)
        elif "predict" in stages and folder.finished(stage):
            wanted.add(stage)  # The scores are of samples like the stored ones, so they follow.
        elif stage in stages and not folder.started("predict"):
            raise _refusal(folder, stage, changes, stages, settings)
        doomed |= folder.made_from([stage])
    set_aside = _set_model_aside(folder) if "train" in doomed else None
    folder.clear(doomed)
    folder.use(settings)
    folder.tidy()
    return Plan([stage for stage in STAGES if stage in wanted], set_aside)


def _made_anew(folder: RunFolder, stages: Sequence[str], overwrite: bool) -> list[str]:
    anew = [stage for stage in stages if overwrite or not folder.started(stage)]
    # These two are quick to make again if they have been deleted.
    ends = {"evaluate": folder.metrics, "report": folder.report}
    anew += [s for s in ends if folder.finished(s) and not ends[s].exists()]
    # The pieces that these two keep on the way differ between formats, and cost little.
    unfinished = (
        s for s in ("prepare", "evaluate") if folder.started(s) and not folder.finished(s)
    )
    anew += [stage for stage in unfinished if folder.format_of(stage) < FORMAT_VERSION]
    # A stage that failed before it kept anything has nothing to be mixed with.
    return [*anew, *filter(folder.is_empty, STAGES)]


def _set_model_aside(folder: RunFolder) -> UPath | None:
    """A model may have taken days, so only a finished training replaces it."""
    if not (folder.model / "model.json").exists() or folder.result("train").get("bundled"):
        return None
    names = ("earlier-model" + (f"-{number}" if number > 1 else "") for number in count(1))
    place = next(folder.path / name for name in names if not (folder.path / name).exists())
    for file in sorted(folder.model.iterdir(), reverse=True):  # model.json comes last.
        write_bytes(place / file.name, file.read_bytes())
    log.warning("The run's model is kept in %s, unless this command trains a new one.", place)
    return place


def _refusal(
    folder: RunFolder, stage: str, changes: list[str], stages: Sequence[str], settings: Settings
) -> RvdaskError:
    problem = f"The {stage} stage in {folder.path} was run differently: {_listed(changes)}."
    if stage == "prepare" and stage in stages:
        return RvdaskError(f"{problem} Use another folder, or add --overwrite to start again.")
    # Only these two commands start from the defaults, and not from the run's own settings.
    before, now = (
        flattened(Settings() if stage == "prepare" else folder.settings),
        flattened(settings),
    )
    options = [_option(key, now[key], settings) for key in now if now[key] != before[key]]
    place = [str(folder.path)]
    if stage == "prepare":
        place = [*_inputs(folder), "--out", *place]
    command = ["rvdask", "run" if stage == "prepare" else stage, *place]
    command += [word for option in options for word in option]
    return RvdaskError(
        f"{problem} Use another folder, or replace that stage and those made from it with "
        f"`{shlex.join(command)} --overwrite`."
    )


def _inputs(folder: RunFolder) -> list[str]:
    """As they were given, where they are a few files."""
    names = list(folder.record["stages"]["prepare"]["inputs"])
    if len(names) > _LISTED or any(name.startswith("table ") for name in names):
        return ["INPUT..."]
    tables = [name.removesuffix(" (distances)") for name in names if name.endswith(" (distances)")]
    return [*names[: len(names) - len(tables)], *(["--distances", *tables] if tables else [])]


def _option(key: str, value: Any, settings: Settings) -> list[str]:
    if key == "model.weights" and value is None:
        return ["--model", settings.model.kind]
    return ["--set", f"{key}={as_toml(value)}"]


def _listed(changes: list[str]) -> str:
    more = f"; and {len(changes) - _LISTED} more" if len(changes) > _LISTED else ""
    return "; ".join(changes[:_LISTED]) + more
