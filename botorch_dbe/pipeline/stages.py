"""The stages of one optimization, which an entry point chooses and hands to the pipeline.

A new source of starts, or a new local search, is a function with one of these signatures.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from botorch_dbe.engine.deadline import Deadline
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.evaluation import Choose, Evaluation
from botorch_dbe.pipeline.restarts import Candidates, Points, SearchResult

FindStarts = Callable[[Arguments, Evaluation, Deadline], Points]
AddStarts = Callable[[Arguments, Evaluation, Points, Deadline], Points]
LocalSearch = Callable[[Arguments, Evaluation, Points, Deadline], SearchResult]
FurtherSearch = Callable[[Arguments, Evaluation, Points, Deadline], list[SearchResult]]
Finish = Callable[[Arguments, Evaluation, Points, Deadline], Candidates]
# The third argument is the row of the best candidate.
SelectRows = Callable[[Arguments, Candidates, int, Deadline], np.ndarray]


@dataclass(frozen=True)
class Stages:
    """What `step.py` runs, in this order.

    Attributes:
        choose: Picks the evaluator.
        starts: Finds the initial conditions.
        added: Finds more of them, given those, if the call wants any.
        search: Optimizes from each of them.
        moved: Makes starts for a further search from the last one's ends, if that may help.
        rounded: Searches again among the points that post-processing can give, if it rounds any.
        finish: Turns the search's last points into feasible candidates with their true values.
        select: Gives the rows of the candidates that `return_best_only=False` returns, if not all.
    """

    choose: Choose
    starts: FindStarts
    added: AddStarts
    search: LocalSearch
    moved: AddStarts
    rounded: FurtherSearch
    finish: Finish
    select: SelectRows | None = None
