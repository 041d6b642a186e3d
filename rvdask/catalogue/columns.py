"""The names and units that columns go by, and which of a file's columns serves for what."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from rvdask.catalogue.kept import PREFIX
from rvdask.config import CatalogueSettings
from rvdask.errors import RvdaskError

IDS = ("source_id", "dr2_source_id", "dr3_source_id")
# Each velocity with its own error, so that a cross-matched table never mixes two surveys.
_VELOCITIES = {
    "radial_velocity": "radial_velocity_error",
    "dr2_radial_velocity": "dr2_radial_velocity_error",
    "RV": "e_RV rv_err rv_error",
    "RVDR2": "e_RVDR2",
    "VHELIO_AVG": "VERR",
    "HRV": "e_HRV",
    "rv_galah": "e_rv_galah",
    "hrv_sparv": "hrv_error_sparv",
    "vrad": "vrad_err e_vrad",
}
# Archive name: (the unit that rvdask works in, other names in order of preference).
KNOWN = {
    "source_id": (
        "",
        "Source GaiaDR3 GaiaEDR3 gaiadr3_source_id gaiaedr3_source_id gaia_dr3_source_id "
        "dr3_source_id gaia_source_id GaiaDR2 designation DR3Name EDR3Name DR2Name",
    ),
    "dr2_source_id": ("", "GaiaDR2 gaiadr2_source_id"),
    "dr3_source_id": ("", "GaiaDR3 GaiaEDR3 gaiadr3_source_id gaiaedr3_source_id"),
    "ra": ("deg", "RA_ICRS RAdeg"),
    "dec": ("deg", "DE_ICRS DEdeg"),
    "ra_error": ("mas", "e_RA_ICRS e_RAdeg"),
    "dec_error": ("mas", "e_DE_ICRS e_DEdeg"),
    "parallax": ("mas", "Plx"),
    "parallax_error": ("mas", "e_Plx"),
    "pmra": ("mas/yr", "pmRA* pmRA_"),
    "pmdec": ("mas/yr", "pmDE"),
    "pmra_error": ("mas/yr", "e_pmRA e_pmRA* e_pmRA_"),
    "pmdec_error": ("mas/yr", "e_pmDE"),
    "radial_velocity": ("km/s", " ".join(list(_VELOCITIES)[1:])),
    "radial_velocity_error": ("km/s", " ".join(list(_VELOCITIES.values())[1:])),
    "true_radial_velocity": ("km/s", ""),
    "ra_dec_corr": ("", "RADEcor"),
    "ra_pmra_corr": ("", "RApmRAcor"),
    "ra_pmdec_corr": ("", "RApmDEcor"),
    "dec_pmra_corr": ("", "DEpmRAcor"),
    "dec_pmdec_corr": ("", "DEpmDEcor"),
    "pmra_pmdec_corr": ("", "pmRApmDEcor"),
    "phot_g_mean_mag": ("", "Gmag"),
    "phot_bp_mean_mag": ("", "BPmag"),
    "phot_rp_mean_mag": ("", "RPmag"),
    "bp_rp": ("", "BP-RP"),
    "ruwe": ("", ""),
    "teff_val": ("K", ""),
    "dist16": ("kpc", ""),
    "dist50": ("kpc", ""),
    "dist84": ("kpc", ""),
    "r_lo_photogeo": ("pc", "b_rpgeo"),
    "r_med_photogeo": ("pc", "rpgeo"),
    "r_hi_photogeo": ("pc", "B_rpgeo"),
    "r_lo_geo": ("pc", "b_rgeo r_lo b_rest"),
    "r_med_geo": ("pc", "rgeo r_est rest"),
    "r_hi_geo": ("pc", "B_rgeo r_hi B_rest"),
}
_CASE_MATTERS = {"b_rgeo", "b_rpgeo", "b_rest"}
_NAME_WITH_UNIT = re.compile(r"(.+?)\s*[\[(]([^\[\]()]*)[\])]")
_UNIT_WORDS = {
    r"deg(ree)?s?|°": "deg",
    r"years?|yrs?": "yr",
    r"arcsec(ond)?s?": "arcsec",
    r"mas": "mas",
    r"km": "km",
    r"kpc": "kpc",
    r"pc|parsecs?": "pc",
    r"(?<=/)(s|sec)": "s",
}


@dataclass(frozen=True)
class Column:
    """A file's column. Multiplied by `factor`, its values are in rvdask's unit."""

    position: int
    name: str
    unit: str
    factor: float
    named: bool  # by the user, in catalogue.columns


def match_columns(
    place: str,
    names: Sequence[str],
    units: Sequence[str],
    wanted: Sequence[str],
    settings: CatalogueSettings,
) -> tuple[dict[str, Column], list[str]]:
    """The columns that serve for the `wanted` archive names, and notices on any choice made."""
    labels = [_split_label(name, unit) for name, unit in zip(names, units, strict=True)]
    bare = [name for name, _ in labels]
    found: dict[str, Column] = {}
    notices = []
    velocities: set[int] = set()
    for role in wanted:
        is_kept = role.startswith(PREFIX)
        own = role.removeprefix(PREFIX) if is_kept else settings.columns.get(role)
        chosen = [i for i, name in enumerate(names) if own in (name.strip(), bare[i])]
        spellings = [
            role,
            *(name for name in _aliases(role) if role not in IDS or name not in wanted),
        ]
        if role == "radial_velocity_error" and len(velocities) > 1:
            spellings = _errors_of(found["radial_velocity"].name)
        chosen = chosen or _positions(bare, [own] if own else [])
        candidates = chosen or _positions(bare, spellings)
        if not candidates:
            continue
        name, unit = labels[candidates[0]]
        if bare.count(name) > 1:
            raise RvdaskError(f"{place}: two columns are called {name}. Rename or remove one.")
        rivals = [bare[i] for i in candidates[1:] if not re.search(r"(?i)name$|^desig", bare[i])]
        if rivals:
            notices.append(
                f"{name} is used for {role}, not {' or '.join(rivals)}. To choose otherwise, set "
                f"catalogue.columns.{role}."
            )
        if role == "radial_velocity":
            velocities = {candidates[0], *_positions(bare, spellings)}
        unit = settings.units.get(role, unit)
        conversion = (unit, 1.0) if is_kept else _conversion(place, role, name, unit)
        found[role] = Column(candidates[0], name, *conversion, bool(chosen))
    return found, notices


def is_known(settings: CatalogueSettings, name: str) -> bool:
    """Whether a name is one that rvdask recognises or the user gave; a header is found by these."""
    own = {given.lower() for given in settings.columns.values()}
    return _split_label(name, "")[0].lower() in _ALL_NAMES or name.strip().lower() in own


def _aliases(role: str) -> list[str]:
    if role in KNOWN:
        return KNOWN[role][1].split()
    # A further input may be asked for by VizieR's name, and be held under the archive's.
    return [name for name, (_, others) in KNOWN.items() if role in others.split()]


def _errors_of(velocity: str) -> list[str]:
    usual = (errors for name, errors in _VELOCITIES.items() if name.lower() == velocity.lower())
    return [*next(usual, "").split(), f"{velocity}_error", f"e_{velocity}"]


def _positions(names: Sequence[str], spellings: Sequence[str]) -> list[int]:
    found = []
    for spelling in spellings:
        found += [i for i, name in enumerate(names) if name == spelling]
        if spelling.lower() not in _CASE_MATTERS:
            found += [i for i, name in enumerate(names) if name.lower() == spelling.lower()]
    return list(dict.fromkeys(found))


def _split_label(label: str, unit: str) -> tuple[str, str]:
    """`Proper name [unit]` as a name and a unit."""
    label = label.strip().strip("\ufeff\"'").strip()
    if stated := _NAME_WITH_UNIT.fullmatch(label):
        label, unit = stated[1], unit or stated[2]
    return re.sub(r"\s+", "_", label), unit


def _conversion(place: str, role: str, name: str, stated: str) -> tuple[str, float]:
    usual = KNOWN.get(role, ("", ""))[0]
    text = stated.strip().strip("'\"")
    if typed := re.fullmatch(r"[A-Za-z &]+\[(.*)\]", text):  # DR2's archive: Angle[mas]
        text = typed[1]
    if not usual or text in (usual, "", "-", "--", "---") or text.lower() in ("none", "null"):
        return usual, 1.0
    import astropy.units as u

    for pattern, word in _UNIT_WORDS.items():
        text = re.sub(rf"(?i)(?<![a-z])({pattern})(?![a-z])", word, text)
    for style in ("generic", "cds", "vounit"):
        try:
            with warnings.catch_warnings(action="ignore"):
                factor = float(u.Unit(text, format=style).to(usual))
        except (ValueError, TypeError):
            continue
        return (usual, 1.0) if abs(factor - 1) < 1e-12 else (text, factor)
    raise RvdaskError(
        f"{place}: {name} is in {stated!r}, which cannot be converted to {usual}. If the label is "
        f"wrong, state the unit with --set catalogue.units.{role}=UNIT; if another column is "
        f"meant, name it with --set catalogue.columns.{role}=NAME."
    )


_ALL_NAMES = {name.lower() for role in KNOWN for name in (role, *_aliases(role))}
