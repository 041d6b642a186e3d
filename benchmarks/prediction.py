"""The whole `rvdask predict` command with the 8x64 BNN, start-up and writing included.

python -m benchmarks.prediction [speed] [size]
"""

import sys
import tempfile
from itertools import count
from pathlib import Path

from benchmarks.measure import PRECISIONS, Command, as_on_a_worker, command, in_turns, print_table

STARS = 1_500_000


def main(scratch: Path, parts: list[str]) -> None:
    command("mock", "--stars", 20_000, "--out", scratch / "few")
    command("prepare", scratch / "few", "--out", scratch / "trained")
    command("train", scratch / "trained", "--set", "bnn.steps=200")
    runs = (scratch / f"run-{number}" for number in count())

    def predict(stars: int, workers: int, precision: str = PRECISIONS[-1]) -> Command:
        mock, run = scratch / f"mock-{stars}", next(runs)
        if not mock.exists():
            command("mock", "--stars", stars, "--out", mock)
        command("prepare", mock, "--out", run, "--weights", scratch / "trained")
        command("train", run)
        options = ("--workers", workers, "--set", f"prediction.precision={precision}")
        return Command("predict", run, "--stars", "all", *options)

    rows = []
    if "speed" in parts:
        two = {precision: predict(STARS, 2, precision) for precision in PRECISIONS}
        one = predict(STARS, 1)
        direct = in_turns(dict.fromkeys(two.values(), 8.0) | {one: 15.0})
        for precision, each in two.items():
            rate = STARS / each.seconds
            rows.append(
                f"1.5 million stars, 2 workers, {precision} | {rate:,.0f} stars/s | "
                f"{rate / 2 / direct:.0f}x the direct method ({direct:.1f} stars/s) a core"
            )
        a, b = two[PRECISIONS[-1]].seconds, one.seconds
        rows.append(f"2 workers against 1 | {a:.0f} s, {b:.0f} s | {b / a:.2f}x")
    if "size" in parts:
        small, large = predict(500_000, 2), predict(5_000_000, 2)
        in_turns({small: 4.0, large: 40.0})
        for name, unit, digits in (("seconds", "s", 0), ("peak_gb", "GB", 2)):
            a, b = getattr(large, name), getattr(small, name)
            figures = f"{a:.{digits}f} {unit}, {b:.{digits}f} {unit}"
            rows.append(f"5 million stars against 0.5 | {figures} | {a / b:.2f}x")
    print_table("Measure | Figures | Ratio", rows)


if __name__ == "__main__":
    as_on_a_worker()
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), sys.argv[1:] or ["speed", "size"])
