"""`rvdask fetch` against a real DaCHS, GAVO's server: all queries, an overflow and hopeless ones.

Needs root, iproute2, and Debian's python3-gavo and postgresql-15 with its pgsphere and q3c. The
database and the server are the drill's own, in a network namespace that has only loopback.

Usage: python -m tests.drills.dachs NEW_FOLDER
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from tests.archives.catalogues import archive_stars, archive_tables
from tests.drills import runs

URL = "http://127.0.0.1:8080/tap"
INSIDE = "RVDASK_DRILL_NAMESPACE"
ROW_LIMIT = 400  # Far below our MAXREC, so only the server's mark shows an overflow.
SETTINGS = f"""\
[general]
rootDir: {{home}}/gavo
group: postgres
[web]
bindAddress: 127.0.0.1
serverPort: 8080
serverURL: http://127.0.0.1:8080
user: postgres
[async]
hardMAXREC: {ROW_LIMIT}
"""
DESCRIPTOR = """\
<resource schema="{schema}">
  <meta name="title">Mock stars</meta>
  <table id="{table}" onDisk="True" adql="True">{columns}</table>
  <data id="import">
    <sources>stars.csv</sources>
    <csvGrammar/>
    <make table="{table}"><rowmaker idmaps="*"/></make>
  </data>
</resource>
"""
# PostgreSQL does not run as root.
AS_POSTGRES = ["setpriv", "--reuid=postgres", "--regid=postgres", "--clear-groups"]


def mend_pgsphere(programs, home):
    """Debian's script names operators that PostgreSQL refuses. Only our mounts see the copy."""
    extensions = Path("/usr/share/postgresql") / programs.parent.name / "extension"
    for script in extensions.glob("pg_sphere--*.sql"):
        text = re.sub(r"(?im)^\s*(COMMUTATOR|NEGATOR)\s*=.*,\s*$", "", script.read_text())
        text = re.sub(r"(?i),\s*(COMMUTATOR|NEGATOR)\s*=\s*\S+\s*(?=\);)", "\n", text)
        (home / script.name).write_text(text)
        subprocess.run(["mount", "--bind", home / script.name, script], check=True)


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def describe(name, table, inputs):
    """Write a table and its resource descriptor; gives the latter's id."""
    schema, short = name.split(".")
    (inputs / schema).mkdir()
    table.to_csv(inputs / schema / "stars.csv", index=False)
    kinds = {"i": 'type="bigint" required="True"', "f": 'type="double precision"'}
    columns = "".join(f'<column name="{n}" {kinds[table[n].dtype.kind]}/>' for n in table)
    text = DESCRIPTOR.format(schema=schema, table=short, columns=columns)
    (inputs / schema / "q.rd").write_text(text)
    return f"{schema}/q"


@contextmanager
def dachs(tables, folder):
    programs, log = max(Path("/usr/lib/postgresql").glob("*/bin")), folder / "servers.log"
    with ExitStack() as stack:
        # Not in `folder`, which the postgres user may be unable to reach.
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rvdask-dachs-")))
        shutil.chown(home, "postgres", "postgres")
        (home / "gavo.rc").write_text(SETTINGS.format(home=home))
        mend_pgsphere(programs, home)

        def start(*words):
            clean = ["env", "-i", "-C", home, f"HOME={home}", "PATH=/usr/bin:/bin", "LANG=C.UTF-8"]
            return runs.start([*AS_POSTGRES, *clean, f"GAVOSETTINGS={home}/gavo.rc", *words], log)

        def serve(port, *words):
            stack.callback(stop, process := start(*words))
            runs.until(lambda: listens(port) or process.poll() is not None)
            assert process.poll() is None, log.read_text()[-3000:]

        runs.finish(start(programs / "initdb", "-A", "trust", "-E", "UTF8", "-N", "data"), log)
        serve(5432, programs / "postgres", "-D", "data", "-k", home, "-h", "127.0.0.1", "-F")
        runs.until(lambda: start(programs / "pg_isready", "-h", "127.0.0.1").wait() == 0)
        runs.finish(start(programs / "createdb", "-h", "127.0.0.1", "gavo"), log)
        runs.finish(start("dachs", "init", "-d", "host=127.0.0.1 user=postgres dbname=gavo"), log)
        for name, table in tables.items():
            runs.finish(start("dachs", "imp", describe(name, table, home / "gavo/inputs")), log)
        serve(8080, "dachs", "serve", "debug")
        yield


def stop(process):
    """PostgreSQL's helpers lead sessions of their own, so it must end them itself."""
    process.terminate()  # A drill that is started in the background is deaf to SIGINT.
    try:
        process.wait(30)
    finally:
        runs.end(process)


def fetch(folder, label, *arguments):
    """The exit code, all that was said, and the download's folder."""
    out, log = folder / label, folder / f"{label}.log"
    # The command as it is, but from 2 ranges: DaCHS starts a Python for each of the usual 192.
    program = "from rvdask.archives import queries; queries.WHOLE_SKY_RANGES = 2\n"
    program += "from rvdask.cli import main; main()"
    words = [sys.executable, "-c", program, "fetch", *arguments, "--url", URL, "--out", out]
    secrets = dict.fromkeys(("GAIA_AIP_TOKEN", "GAIA_ESA_USER", "GAIA_ESA_PASSWORD"), "")
    process = runs.start(words, log, no_proxy="*", **secrets)
    try:
        return process.wait(600), log.read_text(), out
    finally:
        runs.end(process)


def assert_delivers(expected, folder, label, *arguments):
    """Every row, and every value of every column. Gives the number of parts."""
    code, said, out = fetch(folder, label, *arguments)
    assert code == 0, said
    found = pd.read_parquet(out)
    assert found.source_id.tolist() == sorted(expected.source_id) and len(found)
    expected = expected.set_index("source_id").loc[found.source_id]
    for name in found.columns.drop("source_id"):
        np.testing.assert_array_equal(found[name], expected[name].astype(float), name)
    parts = len(list(out.glob("part-*")))
    print(f"{label}: {len(found)} stars x {found.shape[1]} columns, {parts} parts", flush=True)
    return parts


def assert_stops(words, folder, label, *arguments):
    began = time.monotonic()
    code, said, _ = fetch(folder, label, *arguments)
    assert code == 2 and words in said and "did not accept the query" in said, said
    assert "Trying again" not in said and "later" not in said, said
    print(f"{label}: stopped after {time.monotonic() - began:.0f} s", flush=True)


def drill(folder):
    # A text file gives back a float64 exactly, but not a widened float32.
    tables = {
        name: table.astype(dict.fromkeys(table.select_dtypes("float32"), float))
        for name, table in archive_tables(archive_stars(900)).items()
    }

    def stars(name, brightest=6, faintest=14.5):
        return tables[name].query(f"{brightest} < phot_g_mean_mag < {faintest}")

    with dachs(tables, folder):
        dr3 = stars("gaiadr3.gaia_source").merge(tables["external.gaiaedr3_distance"], how="left")
        assert dr3.r_med_geo.isna().any()
        assert_delivers(dr3, folder, "dr3", "dr3")
        edr3 = stars("gaiaedr3.gaia_source").merge(tables["gaiaedr3_contrib.starhorse"])
        assert_delivers(edr3, folder, "edr3", "edr3")
        mock = stars("gedr3mock.main", -5, 16)
        assert len(mock) > 2 * ROW_LIMIT
        assert assert_delivers(mock, folder, "overflow", "gedr3mock") > 2
        share = mock[mock.random_index < 0.2 * 1_573_457_319]
        assert_delivers(share, folder, "fraction", "gedr3mock", "--fraction", 0.2)
        dr4 = stars("gaiadr4.gaia_source").query("random_index % 1000000 < 300000")
        options = ["--table", "gaiadr4.gaia_source", "--fraction", 0.3]
        assert_delivers(dr4, folder, "table", "dr3", *options)
        assert_stops("gaiadr9", folder, "no-table", "dr3", "--table", "gaiadr9.gaia_source")
        assert_stops("teff_val", folder, "no-column", "gedr3mock", *options)
        assert_stops("Could not parse", folder, "no-sense", "dr3", "--table", "select.from")


def main():
    folder = runs.scratch()
    # The marker is this very process's id, which `unshare` keeps, so none can be inherited.
    if os.environ.get(INSIDE) != (pid := str(os.getpid())):
        again = [sys.executable, "-m", "tests.drills.dachs", str(folder)]
        os.execvpe("unshare", ["unshare", "-n", "-m", *again], runs.environment(**{INSIDE: pid}))
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    drill(folder)
    print("Passed.")


if __name__ == "__main__":
    main()
