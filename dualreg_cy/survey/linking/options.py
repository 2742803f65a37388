"""The thresholds of the linking. Scores are in log-odds."""

from dataclasses import dataclass

from .links import Effort


@dataclass(frozen=True)
class LinkingOptions:
    margin: float = 2.0  # a place must beat every other by this, which is odds of 7 to 1
    chance_score: float = 3.0  # of the best pose between unrelated scans
    decoy_handicap: float = 2.0  # a pair's second pose must turn or shift a room, so a like room fits better than it
    sure_score: float = 8.0  # a link that scores this much needs no wider search
    # Surer joins come first, so that a look-alike comes up only after the true places are taken.
    joining_scores: tuple[float, ...] = (16.0, 12.0, 10.0, 8.0, 6.5, 0.0)
    # Each round has an effort, the tries for each group that is still apart, and the score that a join needs. A weak
    # join waits until better links have had their chance.
    rounds: tuple[tuple[Effort, int, float], ...] = (
        ("quick", 3, 10.0),
        ("quick", 6, 8.0),
        ("thorough", 4, 8.0),
        ("quick", 24, 6.5),
        ("thorough", 8, 0.0),
    )
    tries_per_scan: int = 30  # over the whole survey, which keeps a hopeless one linear too
    passes: int = 3  # of joining and auditing


OPTIONS = LinkingOptions()
