"""The stages of `optimize_acqf`, from which the other entry points derive theirs."""

from dataclasses import replace
from functools import partial

from botorch_dbe.evaluators.choice import choose
from botorch_dbe.pipeline.arguments import Arguments
from botorch_dbe.pipeline.finish.final_values import finish
from botorch_dbe.pipeline.search.continuous import search
from botorch_dbe.pipeline.search.delegated import delegate
from botorch_dbe.pipeline.stages import Stages
from botorch_dbe.pipeline.starts.added import added_starts
from botorch_dbe.pipeline.starts.fantasies import moved_starts
from botorch_dbe.pipeline.starts.rounding import search_rounded
from botorch_dbe.pipeline.starts.sources import find_starts

CONTINUOUS = Stages(
    choose,
    find_starts,
    added_starts,
    search,
    moved_starts,
    search_rounded,
    partial(finish, search=search),
)
DELEGATED = replace(CONTINUOUS, search=delegate, finish=finish)


def default_stages(call: Arguments) -> Stages:
    """With the caller's `gen_candidates` as the search, if there is one."""
    return CONTINUOUS if call.gen_candidates is None else DELEGATED
