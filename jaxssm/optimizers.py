"""Ways to maximise a simulated likelihood, to pass as `ssm.fit(..., optimizer=...)`."""

from ._inference.simulated.ascent import ScoreAscent
from ._inference.simulated.grid_search import GridSearch
from ._inference.simulated.iterated import IF2
from ._inference.simulated.penalty import Penalized
from ._inference.simulated.strategy import CommonRandomNumbers

__all__ = ["IF2", "CommonRandomNumbers", "GridSearch", "Penalized", "ScoreAscent"]
