"""What each archive is asked for, as ADQL."""

import math
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from rvdask.errors import RvdaskError

# An id is a level-12 HEALPix index times 2^35, plus a running number.
ALL_IDS = range(12 * 4**12 << 35)
WHOLE_SKY_RANGES = 192

_EVERYWHERE = (
    *("source_id", "ra", "ra_error", "dec", "dec_error", "parallax", "parallax_error"),
    *("pmra", "pmra_error", "pmdec", "pmdec_error", "phot_g_mean_mag", "bp_rp"),
)
_GAIA = (
    *_EVERYWHERE,
    *("ra_dec_corr", "ra_parallax_corr", "ra_pmra_corr", "ra_pmdec_corr", "dec_parallax_corr"),
    *("dec_pmra_corr", "dec_pmdec_corr", "parallax_pmra_corr", "parallax_pmdec_corr"),
    *("pmra_pmdec_corr", "ruwe"),
)


@dataclass(frozen=True)
class Archive:
    """A table of stars, `g` in the ADQL, and perhaps one of their distances, `d`."""

    url: str
    table: str
    rows: int  # random_index is a permutation of this many numbers
    magnitudes: tuple[float, float]
    columns: tuple[str, ...]
    join: str | None = None
    distances: tuple[str, ...] = ()
    queue: str | None = None
    token_variable: str | None = None


ARCHIVES = {
    "edr3": Archive(
        url="https://gaia.aip.de/tap",
        table="gaiaedr3.gaia_source",
        rows=1_811_709_771,
        magnitudes=(6.0, 14.5),
        columns=(*_GAIA, "dr2_radial_velocity", "dr2_radial_velocity_error"),
        join="JOIN gaiaedr3_contrib.starhorse",
        distances=("dist16", "dist50", "dist84"),
        queue="2h",
        token_variable="GAIA_AIP_TOKEN",
    ),
    "dr3": Archive(
        url="https://gea.esac.esa.int/tap-server/tap",
        table="gaiadr3.gaia_source",
        rows=1_811_709_771,
        magnitudes=(6.0, 14.5),
        columns=(*_GAIA, "radial_velocity", "radial_velocity_error"),
        join="LEFT JOIN external.gaiaedr3_distance",
        distances=(
            *("r_lo_geo", "r_med_geo", "r_hi_geo"),
            *("r_lo_photogeo", "r_med_photogeo", "r_hi_photogeo"),
        ),
    ),
    # The paper takes this mock's errors as uncorrelated, and its distances from the parallax.
    "gedr3mock": Archive(
        url="https://dc.g-vo.org/tap",
        table="gedr3mock.main",
        rows=1_573_457_319,
        magnitudes=(-5.0, 16.0),
        columns=(*_EVERYWHERE, "teff_val", "radial_velocity", "radial_velocity_error"),
    ),
}


@dataclass(frozen=True)
class Query:
    """One download. Only numbers of the user's reach the ADQL, never text."""

    name: str
    archive: Archive
    url: str
    magnitudes: tuple[float, float]
    fraction: float

    @property
    def columns(self) -> tuple[str, ...]:
        return self.archive.columns + self.archive.distances

    def ranges(self) -> list[range]:
        """The source_id ranges to begin with: fewer for a small fraction of the stars."""
        count = math.ceil(WHOLE_SKY_RANGES * self.fraction)
        edges = [ALL_IDS.stop * index // count for index in range(count + 1)]
        return list(map(range, edges, edges[1:]))

    def adql(self, ids: range) -> str:
        archive, (brightest, faintest) = self.archive, self.magnitudes
        columns = [f"g.{name}" for name in archive.columns]
        columns += [f"d.{name}" for name in archive.distances]
        lines = [f"SELECT {', '.join(columns)}", f"FROM {archive.table} AS g"]
        if archive.join:
            lines.append(f"{archive.join} AS d ON d.source_id = g.source_id")
        lines.append(f"WHERE g.source_id BETWEEN {ids.start} AND {ids.stop - 1}")
        lines.append(f"AND g.phot_g_mean_mag > {brightest} AND g.phot_g_mean_mag < {faintest}")
        if self.fraction < 1:
            lines.append(f"AND g.random_index < {math.ceil(self.fraction * archive.rows)}")
        return "\n".join(lines)

    def recipe(self) -> dict[str, Any]:
        """Everything that decides which stars arrive."""
        return {
            "command": "fetch",
            "query": self.name,
            "url": self.url,
            "magnitudes": list(self.magnitudes),
            "fraction": self.fraction,
            "adql": self.adql(ALL_IDS),
        }


def make_query(
    name: str,
    *,
    magnitudes: tuple[float, float] | None = None,
    fraction: float = 1.0,
    url: str | None = None,
) -> Query:
    """A named query with its options checked. It makes no connection."""
    if name not in ARCHIVES:
        raise RvdaskError(f"There is no query named {name!r}. Choose from {', '.join(ARCHIVES)}.")
    archive = ARCHIVES[name]
    brightest, faintest = map(float, magnitudes or archive.magnitudes)
    if not -math.inf < brightest < faintest < math.inf:
        raise RvdaskError(
            f"--magnitudes {brightest} {faintest} is not a range. "
            "Give the brightest G, then the faintest, such as 6 14.5."
        )
    if not 0 < fraction <= 1:
        raise RvdaskError(
            f"--fraction is {fraction}. Give more than 0 and at most 1, such as 0.01."
        )
    url = archive.url if url is None else _checked(url)
    return Query(name, archive, url, (brightest, faintest), float(fraction))


def _checked(url: str) -> str:
    # The URL is printed and stored, so it may hold no secret, and a refused one is not repeated.
    try:
        parts = urlsplit(url)
        plain = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        plain = False
    if not plain or any(mark in url for mark in "@?#"):
        raise RvdaskError(
            "--url is not a plain address. Give the TAP service's root as https://HOST/PATH, "
            "with no user name, password or parameters."
        )
    return url.rstrip("/")
