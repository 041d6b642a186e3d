import pandas as pd
import pytest
from click.testing import CliRunner

from rvdask.archives import download, jobs, queries
from rvdask.cli import main
from rvdask.runs.storage import as_path
from tests.archives.catalogues import archive_stars, archive_tables
from tests.archives.tap_server import TOKEN, TapServer


@pytest.fixture(scope="session")
def stars():
    return archive_stars(120)


@pytest.fixture(scope="session")
def tables(stars):
    return archive_tables(stars)


@pytest.fixture
def bright(stars):
    return stars[(stars.phot_g_mean_mag > 6) & (stars.phot_g_mean_mag < 14.5)]


@pytest.fixture
def server(tables, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setenv("GAIA_AIP_TOKEN", TOKEN)
    monkeypatch.delenv("GAIA_ESA_USER", raising=False)
    monkeypatch.delenv("GAIA_ESA_PASSWORD", raising=False)
    monkeypatch.setattr(queries, "WHOLE_SKY_RANGES", 1)
    monkeypatch.setattr(jobs, "FIRST_RETRY_SECONDS", 0.001)
    monkeypatch.setattr(jobs, "FIRST_POLL_SECONDS", 0.001)
    with TapServer(tables) as server:
        yield server


@pytest.fixture
def fetch(server, tmp_path):
    def fetch(name="dr3", url=server.url, **options):
        count = download.download(queries.make_query(name, url=url, **options), as_path(tmp_path))
        fetched = pd.read_parquet(tmp_path)
        assert count == len(fetched)
        return fetched

    return fetch


@pytest.fixture
def command(server):
    def command(*arguments):
        return CliRunner().invoke(main, ["fetch", "--url", server.url, *map(str, arguments)])

    return command
