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
    assert [line.get_ydata()[-1] for line in lines] == pytest.approx(
        [r.value for r in report.restarts]
    )
    assert [len(line.get_xdata()) for line in lines] == [r.evaluations for r in report.restarts]
    assert plot_batch_sizes(report).patches[0].get_data().values.tolist() == report.batch_sizes


def test_paths(report):
    ax = plot_paths(report, log_ei(), cube(3), features=(2, 0))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$x_{2}$", "$x_{0}$")
    for line, restart in zip(ax.lines, report.restarts, strict=True):
        np.testing.assert_array_equal(line.get_xydata()[0], restart.path[0, 0, [2, 0]])
        np.testing.assert_allclose(line.get_xydata()[-1], restart.x[0, [2, 0]], atol=1e-4)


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
    assert lines[3].split()[:4] == ["restart", "value", "iterations", "evaluations"]
    assert lines[4].split()[1] == f"{report.restarts[0].value:.6g}"
    assert report._repr_html_().count("<tr>") == 5
    assert list(report.timings) == ["starts", "search", "check"]
