"""Plans for catalogues far larger than the paper's, built but not computed, and what they cost.

python -m benchmarks.graphs [--rate STARS_A_SECOND_ON_ONE_CORE]
"""

import argparse
import pickle
import tempfile
import time
import tracemalloc

from benchmarks.measure import SAMPLES, print_table
from rvdask.catalogue.prepare import PART_STARS
from rvdask.catalogue.store import Catalogue, Part, Share
from rvdask.compute.cluster import connect
from rvdask.compute.tasks import fan_out
from rvdask.config import load_settings
from rvdask.posteriors.store import Store, stored_bytes
from rvdask.storage import as_path
from rvdask.training.feed import plan_feeds
from rvdask.training.schedule import Budget

WITH_VELOCITY = 33_000_000  # As in Gaia DR3.
ROW_BYTES = 7 * 4


def catalogue_of(missing: int) -> Catalogue:
    parts = (missing + WITH_VELOCITY) // PART_STARS
    measured, folder = WITH_VELOCITY // parts, as_path("run/catalogue")
    counts = (missing // parts, measured * 9 // 10, measured // 10, 0)
    return Catalogue(
        tuple(Part(folder / f"part-{i:06}.parquet", i, i, counts) for i in range(parts))
    )


def main(rate: float) -> None:
    settings, rows = load_settings(), []
    with tempfile.TemporaryDirectory() as scratch, connect(settings) as client:
        for stars in (185_000_000, 1_500_000_000):
            tracemalloc.start()
            catalogue = catalogue_of(stars)
            store = Store.plan(as_path("run"), stars, SAMPLES)
            spans = catalogue.spans([Share.MISSING], store.shard_stars)
            training = catalogue.count([Share.TRAINING])
            budget = Budget.plan(settings, training)
            feeds = plan_feeds(catalogue, budget.fraction, 0)
            graph = sum(len(pickle.dumps(span)) for span in spans)
            memory = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            # The real tasks, with a function that does nothing: all that is left is scheduling.
            began = time.perf_counter()
            fan_out(client, "nothing", bool, spans, receipts=as_path(scratch) / str(stars))
            overhead = time.perf_counter() - began
            # The epoch in training, its shuffled copy, and the next as it arrives.
            epoch = 3 * ROW_BYTES * training * budget.fraction / budget.epochs_per_pass
            shard = store.shard_stars / rate
            hours = [(max(-(-len(spans) // cores) * shard, overhead)) / 3600 for cores in (64, 512)]
            rows.append(
                f"{stars:,} | {len(spans):,} | {len(feeds)} | {graph / 1e6:.1f} MB | "
                f"{memory / 1e6:.0f} MB | {epoch / 1e6:.0f} MB, {3 * ROW_BYTES * training / 1e9:.1f} GB"
                f" | {3 * len(spans) + len(catalogue.parts):,} | "
                f"{stored_bytes(stars, SAMPLES) / 1e9:,.0f} GB | "
                f"{overhead / len(spans) * 1e3:.1f} ms | {hours[0] * 60:.0f} min, {hours[1] * 60:.1f} min"
            )
    print_table(
        "Stars predicted | Prediction tasks | Tasks an epoch | All tasks, pickled | Client's plans | "
        "Actor's stars: default, paper's schedule | Files | Disk, at most | Overhead a task | "
        "Estimate for 64, 512 cores",
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=float, default=8000, help="from benchmarks.prediction")
    main(parser.parse_args().rate)
