import matplotlib
import numpy as np
import pytest
from helpers import cube, log_ei, optimize

from botorch_dbe import minimize_batched, record

matplotlib.use("Agg")
from matplotlib import pyplot

from botorch_dbe.plots import plot_batch_sizes, plot_paths, plot_values


@pytest.fixture
def report():
    with record(paths=True) as reports:
        optimize(log_ei(), cube(3))
    yield reports[0]
    pyplot.close("all")


def test_values_and_batch_sizes(report):
    lines = plot_values(report).lines
    restarts = [*report.restarts, *report.added_restarts]
    assert [line.get_ydata()[-1] for line in lines] == pytest.approx([r.value for r in restarts])
    assert [len(line.get_xdata()) for line in lines] == [r.evaluations for r in restarts]
    assert plot_batch_sizes(report).patches[0].get_data().values.tolist() == report.batch_sizes


def test_paths(report):
    ax = plot_paths(report, log_ei(), cube(3), features=(2, 0))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$x_{2}$", "$x_{0}$")
    for line, restart in zip(ax.lines, [*report.restarts, *report.added_restarts], strict=True):
        np.testing.assert_array_equal(line.get_xydata()[0], restart.path[0, 0, [2, 0]])
        np.testing.assert_allclose(line.get_xydata()[-1], restart.x[0, [2, 0]], atol=1e-4)


def test_added_restarts_are_marked(report):
    expected = ["-"] * len(report.restarts) + ["--"] * len(report.added_restarts)
    for ax in (plot_values(report), plot_paths(report, log_ei(), cube(3))):
        assert [line.get_linestyle() for line in ax.lines] == expected
        assert any("added" in text.get_text() for text in ax.get_legend().texts)


def test_a_minimization_goes_down():
    with record() as reports:
        minimize_batched(lambda X: ((X**4).sum(1), 4 * X**3), [[2.0]])
    values = plot_values(reports[0]).lines[0].get_ydata()
    assert values[0] == 16 > values[-1]


def test_bad_input(report):
    with record() as reports:
        optimize(log_ei(), cube(3))
    with pytest.raises(ValueError, match="paths=True"):
        plot_paths(reports[0], log_ei(), cube(3))
    with pytest.raises(ValueError, match="report"):
        plot_values(reports)
    with pytest.raises(ValueError, match="features"):
        plot_paths(report, log_ei(), cube(3), features=(0, 3))


def test_a_report_is_a_table(report):
    lines = str(report).splitlines()
    assert lines[0] == "evaluator: fused"
    assert lines[1] == f"value of the candidate: {report.value:.6g}"
    assert lines[3].startswith("added restarts: ") and lines[-1].startswith("added ")
    assert lines[5].split()[:4] == ["restart", "value", "iterations", "evaluations"]
    assert lines[6].split()[1] == f"{report.restarts[0].value:.6g}"
    assert report._repr_html_().count("<tr>") == 5 + len(report.added_restarts)
    assert list(report.timings) == ["starts", "search", "check"]


@pytest.mark.parametrize("far, cropped", [(1e3, True), (2.5, False)])
def test_one_far_start_does_not_flatten_the_other_curves(far, cropped):
    with record() as reports:
        minimize_batched(lambda X: ((X**2).sum(1), 2 * X), [[1.0], [2.0], [far]])
    low, high = plot_values(reports[0]).get_ylim()
    assert low < 0 and high > 4
    assert (high < far**2) == cropped


def test_steps_outside_the_feasible_region_do_not_count_as_progress():
    ball = [(lambda x: 0.04 - (x - 0.3).square().sum(), True)]
    with record(paths=True) as reports:
        optimize(log_ei(), cube(3), nonlinear_inequality_constraints=ball, options={"seed": 0})
    restarts = reports[0].restarts
    assert any(r.values.max() > r.value + 0.01 for r in restarts)
    ends = [line.get_ydata()[-1] for line in plot_values(reports[0]).lines]
    assert ends == pytest.approx([r.value for r in restarts], abs=1e-4)
    ends = [line.get_xydata()[-1] for line in plot_paths(reports[0], log_ei(), cube(3)).lines]
    np.testing.assert_array_equal(ends, [r.x[0, :2] for r in restarts])
