"""The whole `rvdask predict` command with the 8x64 BNN, start-up and writing included.

python -m benchmarks.prediction [speed] [workers] [size]
"""

import sys
import tempfile
from functools import cache
from pathlib import Path

from benchmarks.measure import PRECISIONS, Cost, as_on_a_worker, command, direct_rate, print_table


def main(scratch: Path, parts: list[str]) -> None:
    command("mock", "--stars", 20_000, "--out", scratch / "few")
    command("prepare", scratch / "few", "--out", scratch / "trained")
    command("train", scratch / "trained", "--set", "bnn.steps=200")

    @cache
    def prepared(stars: int) -> Path:
        mock, run = scratch / f"mock-{stars}", scratch / f"run-{stars}"
        command("mock", "--stars", stars, "--out", mock)
        command("prepare", mock, "--out", run, "--weights", scratch / "trained")
        command("train", run)
        return run

    @cache
    def predict(stars: int, workers: int, precision: str) -> Cost:
        options = ("--workers", workers, "--set", f"prediction.precision={precision}")
        return command("predict", prepared(stars), "--stars", "all", "--overwrite", *options)

    rows, fastest = [], PRECISIONS[-1]
    if "speed" in parts:
        for precision in PRECISIONS:
            prepared(1_500_000)
            before = direct_rate()
            rate = 1_500_000 / predict(1_500_000, 2, precision).seconds
            direct = (before + direct_rate()) / 2
            rows.append(
                f"1.5 million stars, 2 workers, {precision} | {rate:,.0f} stars/s | "
                f"{rate / 2 / direct:.0f}x the direct method ({direct:.1f} stars/s) a core"
            )
    if "workers" in parts:
        one, two = (predict(1_500_000, workers, fastest).seconds for workers in (1, 2))
        rows.append(f"2 workers against 1 | {two:.0f} s, {one:.0f} s | {one / two:.2f}x")
    if "size" in parts:
        small, large = predict(500_000, 2, fastest), predict(5_000_000, 2, fastest)
        for name, unit, digits in (("seconds", "s", 0), ("peak_gb", "GB", 2)):
            a, b = getattr(large, name), getattr(small, name)
            figures = f"{a:.{digits}f} {unit}, {b:.{digits}f} {unit}"
            rows.append(f"5 million stars against 0.5 | {figures} | {a / b:.2f}x")
    print_table("Measure | Figures | Ratio", rows)


if __name__ == "__main__":
    as_on_a_worker()
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), sys.argv[1:] or ["speed", "workers", "size"])
