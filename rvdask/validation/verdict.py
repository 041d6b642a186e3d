"""What a set of scores means, in plain words."""

from collections.abc import Mapping
from typing import Any, Literal

Scores = Mapping[str, Any]
Calibration = Literal[
    "untested",
    "undecided",
    "calibrated",
    "over-confident",
    "under-confident",
    "biased",
    "misshapen",
]

# A fault must exceed both these, which are too small to matter, and the sampling noise.
KS_TOLERANCE = 0.02
SHARE_TOLERANCE = 0.03
# Finding no fault means little unless a gap of this size would have shown: about 1,000 stars.
DECISIVE_KS = 0.052
MIN_STARS = 30


def calibration(scores: Scores) -> Calibration:
    stars = scores["n_stars"]
    if stars < MIN_STARS:
        return "undecided" if stars else "untested"

    def excess(name: str, expected: float) -> float:
        noise = 3 * (expected * (1 - expected) / stars) ** 0.5
        return (scores[name] - expected) / max(SHARE_TOLERANCE, noise)

    spread = max(excess("coverage_68", 0.68), excess("coverage_90", 0.9), key=abs)
    shift = abs(excess("below_median", 0.5))
    if abs(spread) > max(1, shift):
        return "under-confident" if spread > 0 else "over-confident"
    if shift > 1:
        return "biased"
    if scores["ks"] > max(KS_TOLERANCE, scores["ks_noise"]):
        return "misshapen"
    return "calibrated" if scores["ks_noise"] <= DECISIVE_KS else "undecided"


def verdict(
    model: Scores, naive: Scores, *, stars: str = "test stars", flagged: float | None = None
) -> str:
    """One or two sentences. `flagged` is the share of predicted stars that are doubtful."""
    facts = []
    if model["n_stars"] >= MIN_STARS:
        ours, theirs = model["median_width"], naive["median_width"]
        change = f"{abs(1 - ours / theirs):.0%} {'narrower' if ours <= theirs else 'wider'}"
        facts.append(
            f"their median width is {ours:.1f} km/s, {change} than the naive guess ({theirs:.1f})"
        )
        if model["crps"] >= naive["crps"]:
            facts.append("they predict no better than that guess")
    if flagged is not None:
        facts.append(f"{flagged:.1%} of the predicted stars are flagged as doubtful")
    rest = "; ".join(facts)
    return _judgement(model, stars) + (f" {rest[0].upper()}{rest[1:]}." if rest else "")


def _judgement(scores: Scores, stars: str) -> str:
    kind, count = calibration(scores), f"{scores['n_stars']:,} {stars}"
    if kind == "untested":
        return f"The posteriors are untested: there are no {stars}."
    if scores["n_stars"] < MIN_STARS:
        return f"There are too few {stars} ({scores['n_stars']}) to judge the posteriors."
    coverage = (
        f"their 68% and 90% intervals hold {scores['coverage_68']:.1%} and "
        f"{scores['coverage_90']:.1%} of the truths"
    )
    gap = f"the calibration curve strays up to {scores['ks']:.3f} from the diagonal"
    if kind == "undecided":
        return f"The posteriors show no fault, but {count} are too few to be sure: {coverage}."
    if kind == "calibrated":
        return f"The posteriors are calibrated on {count}: {coverage}."
    reason = {
        "biased": f"they are biased, with {scores['below_median']:.1%} of truths below the median",
        "misshapen": f"{gap}, and {coverage}",
    }.get(kind, f"they are {kind}, as {coverage}")
    return f"The posteriors are not calibrated on {count}: {reason}."


def faulty_bins(metrics: Mapping[str, Any]) -> list[str]:
    """A sentence for each breakdown that has bins which fail: a good average can hide them."""
    titles = {
        "by_magnitude": "magnitude bins",
        "by_distance": "distance bins",
        "extrapolation": "subsets of 5D stars",
    }
    sentences = []
    for key, title in titles.items():
        kinds = [calibration(row["model"]) for row in metrics.get(key, ())]
        if faults := sum(kind not in ("calibrated", "undecided") for kind in kinds):
            sentences.append(f"Calibration fails in {faults} of {len(kinds)} {title}; see below.")
    return sentences


def score_line(model: Scores, naive: Scores) -> str:
    if not model["n_stars"]:
        return "there are no stars to score"
    return (
        f"{model['n_stars']:,} stars, CRPS {model['crps']:.2f} km/s (naive {naive['crps']:.2f}), "
        f"median width {model['median_width']:.1f} km/s (naive {naive['median_width']:.1f}), "
        f"KS {model['ks']:.3f}, 68% interval holds {model['coverage_68']:.1%}"
    )
