"""What a patch and the runner say about where the time went."""

import json
import os
import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch
from botorch.optim import optimize_acqf
from IPython.lib.pretty import pretty

import botorch_dbe
from botorch_dbe import patch, record
from botorch_dbe.engine.report import Report, publish
from botorch_dbe.patching import swap, switch, tally
from botorch_dbe.patching.tally import MAX_REASONS, Call, RunningTally, Tally


def search(function=lambda X: X.sum((1, 2))):
    optimize_acqf(function, torch.tensor([[0.0], [1.0]]), 1, 2, 4)


def searches(handle):
    found = re.search(r"and (\d+) search", handle.summary())
    return int(found[1]) if found else 0


@pytest.fixture
def clock(monkeypatch):
    """It stands still unless the test sets it."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(tally, "perf_counter", lambda: clock.now)
    monkeypatch.setattr(switch, "_tally", RunningTally())
    monkeypatch.setattr(swap, "observers", [switch._tally.observe])
    return clock


def test_each_handle_counts_the_calls_of_all_threads_while_it_is_on():
    with patch() as outer:
        assert "neither" in outer.summary()
        search()
        with patch() as inner, ThreadPoolExecutor(2) as pool:
            for future in [pool.submit(search) for _ in range(3)]:
                future.result()
        ended = inner.summary()
        search()
        assert (searches(outer), searches(inner)) == (5, 3)
    with patch():
        search()
    assert searches(outer) == 5 and inner.summary() == ended
    with inner:
        search()
    assert searches(inner) == 4 and "\nbotorch_dbe: 4 searches used the" in inner.summary()
    assert pickle.loads(pickle.dumps(inner)).summary() == inner.summary()


def test_a_patch_says_what_the_runner_does(clock, tmp_path):
    def slow(X):
        clock.now = 3.0
        return X.sum((1, 2))

    log = Tally(tmp_path)
    swap.observers.append(log.observe)
    with patch() as handle, record() as reports:
        search(slow)
        clock.now = 12.0
    clock.now = 100.0
    lines = [
        "0 fits in 0.00 s and 1 search in 3.00 s took 25% of 12.00 s in all",
        f"1 search used the autograd evaluator: {reports[0].fallback_reason}",
    ]
    assert log.lines(12.0) == lines
    text = "\n".join(f"botorch_dbe: {line}" for line in lines)
    assert handle.summary() == pretty(handle.summary()) == repr(handle.summary()) == text


def test_a_call_that_fails_ends_its_share(clock):
    def failing(X):
        clock.now = 1.0
        raise LookupError

    with patch() as handle:
        with pytest.raises(LookupError):
            search(failing)
        clock.now = 10.0
    assert "1 search in 1.00 s took 10% of 10.00 s" in handle.summary()


def test_time_in_which_threads_overlap_counts_once(clock):
    with patch() as handle, ThreadPoolExecutor(1) as thread:
        other = switch._tally.observe("fit")
        with switch._tally.observe("search"):
            clock.now = 1.0
            thread.submit(other.__enter__).result()
            clock.now = 3.0
        clock.now = 4.0
        thread.submit(other.__exit__, None, None, None).result()
        clock.now = 10.0
    assert "1 fit in 3.00 s and 1 search in 3.00 s took 40% of 10.00 s" in handle.summary()


def test_time_in_which_workers_overlap_counts_once(tmp_path):
    for worker, span in enumerate([(8, 9), (1, 5), (2, 3), (4, 6)], os.getpid() + 1):
        (tmp_path / f"{worker}.jsonl").write_text(json.dumps(Call("fit", worker, *span, [])))
    total = Tally(tmp_path).lines(10.0)[0]
    assert total == "4 fits in 8.00 s and 0 searches in 0.00 s took 60% of 10.00 s in all"


def test_a_patch_does_not_grow_with_its_calls(clock):
    def call_with(reasons):
        for reason in reasons:
            with switch._tally.observe("search"):
                publish(Report(kind="search", evaluator="lean", fallback_reason=f"size {reason}"))
        return len(pickle.dumps(switch._tally.read()))

    with patch() as handle:
        assert call_with(range(500)) == call_with(range(500, 1000))
    assert "\nbotorch_dbe: 900 searches used the lean evaluator: other" in handle.summary()
    assert len(handle.summary().splitlines()) == MAX_REASONS + 2
    with patch() as later:
        call_with([2000])
    assert later.summary().endswith("size 2000")


def test_the_extension_prints_its_summary_as_it_ends(monkeypatch, capsys):
    monkeypatch.setattr(switch, "notebook_patch", switch.Patch())
    botorch_dbe.load_ipython_extension(None)
    try:
        search()
    finally:
        botorch_dbe.unload_ipython_extension(None)
    assert re.match(r"botorch_dbe: 0 fits .* 1 search in .* took \d+% of", capsys.readouterr().out)
