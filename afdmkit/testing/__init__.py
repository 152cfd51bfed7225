"""For plugin authors: the checks that every stock block passes, and a score for estimators."""

from afdmkit.testing._checks import check_block
from afdmkit.testing._score import Score, score_estimator

__all__ = ["Score", "check_block", "score_estimator"]
