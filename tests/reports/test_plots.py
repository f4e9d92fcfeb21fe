"""Log variables, noise, earlier evaluations, and labels that must not collide."""

import io
import itertools
import re

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import hgqga
from hgqga.reports import plot_convergence, plot_granules
from hgqga.reports.page import render_figure
from hgqga.reports.study import plot_boxes, plot_ecdf, plot_ranks
from hgqga.studies.statistics import Sample
from tests.spies import bowl

pytestmark = pytest.mark.filterwarnings("error")


def labelled(figure):
    """The figure's artists, by their words in the legend."""
    pairs = [zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes[::-1]]
    return {label: artist for artist, label in itertools.chain(*pairs)}


def assert_apart_and_inside(figure, texts):
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    boxes = [text.get_window_extent(renderer) for text in texts if text.get_text()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.count_contains(box.corners()) == 4 for box in boxes)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": hgqga.HGQGA(levels=120, iterations=0)},
        {"algorithm": hgqga.HGQGA(levels=8, iterations=20), "cache": True},
        {"algorithm": "adaptive", "maxfev": 300},
    ],
)
def test_level_labels_never_overlap(options):
    result = hgqga.minimize(lambda x: 1e9 * bowl(x), (0, 1), seed=1, **options)
    figure = plot_convergence(result)
    (axes,) = figure.axes
    assert axes.texts[0].get_text() == "level 1"
    assert len(axes.texts) > 1
    assert_apart_and_inside(figure, [*axes.texts, axes.yaxis.offsetText, axes.yaxis.label])


@pytest.mark.parametrize(("count", "letters"), [(2, 4), (8, 12), (8, 40), (20, 30)])
def test_box_labels_never_overlap(count, letters):
    samples = {f"{i}\n{'W' * letters}": Sample(np.arange(3.0)) for i in range(count)}
    figure = plot_boxes("f", samples, winner=next(iter(samples)))
    assert_apart_and_inside(figure, figure.axes[0].get_xticklabels())


def test_margins_grow_with_the_tick_labels():
    figure = plot_granules(hgqga.minimize(lambda x: bowl(x) - 12345, (0, 1), seed=1))
    figure.draw_without_rendering()
    for axes in figure.axes:
        low, high = axes.get_ylim()
        ticks = [t for t in axes.get_yticklabels() if low <= t.get_position()[1] <= high]
        assert_apart_and_inside(figure, [*ticks, axes.yaxis.label])


@pytest.mark.parametrize(
    ("log", "scales"),
    [
        ([True], [("log", "linear")] * 3),
        ([False, True], [("linear", "log")] * 3),
        ([True, False, True], [("linear", "log"), ("linear", "linear"), ("linear", "log")]),
    ],
)
def test_a_log_variable_has_a_log_axis(log, scales):
    result = hgqga.minimize(bowl, [(1e-6, 1)] * len(log), log=log, seed=1)
    figure = plot_granules(result)
    assert [(axes.get_xscale(), axes.get_yscale()) for axes in figure.axes[:3]] == scales
    figure.savefig(io.BytesIO(), format="svg")


def test_a_log_variables_curve_is_even_on_its_axis():
    result = hgqga.minimize(bowl, (1e-6, 1), log=True, seed=1)
    x, _ = plot_granules(result, bowl).axes[0].lines[0].get_data()
    assert np.log10(x) == pytest.approx(np.linspace(-6, 0, len(x)))


def test_a_log_variable_may_span_every_float():
    result = hgqga.minimize(lambda x: np.log(x[0]), (1e-300, 1e308), log=True, seed=1, maxfev=9)
    figure = plot_granules(result, lambda x: np.log(x[0]))
    assert figure.axes[0].get_xlim() == pytest.approx((-300, 308))
    figure.savefig(io.BytesIO(), format="svg")


def test_under_noise_the_plots_show_the_estimate_and_no_lucky_draw():
    noise = np.random.default_rng(1).normal
    options = {"algorithm": hgqga.Adaptive(noisy=True), "maxfev": 30, "seed": 1}
    result = hgqga.minimize(lambda x: bowl(x) + noise(0, 0.1), (0, 1), **options)
    curve, panels = labelled(plot_convergence(result, 0)), labelled(plot_granules(result))
    assert list(curve["estimate at the answer"].get_ydata()) == [result.fun] * 2
    assert curve["± 2 standard errors"].get_height() == pytest.approx(4 * result.fun_error)
    assert panels["answer"].get_offsets().tolist() == [[result.x[0], result.fun]]
    assert not {"best so far", "best of the level"} & {*curve, *panels}


@pytest.mark.parametrize("variables", [1, 2, 3])
@pytest.mark.parametrize("target", [None, 0])  # which the prior meets, so nothing is evaluated
def test_an_answer_from_the_prior_is_drawn(variables, target):
    options = {"prior": ([[0.3] * variables], [-1.0]), "target": target, "maxfev": 9, "seed": 1}
    result = hgqga.minimize(bowl, [(0, 1)] * variables, algorithm="adaptive", **options)
    curve, panels = plot_convergence(result), plot_granules(result)
    assert list(labelled(curve)["answer, from the earlier evaluations"].get_ydata()) == [-1, -1]
    assert "answer" in labelled(panels)
    for figure in curve, panels:
        figure.savefig(io.BytesIO(), format="svg")


def test_a_point_of_no_generation_is_drawn():
    result = hgqga.minimize(bowl, (0, 1), x0=[0.9], seed=1)
    assert labelled(plot_granules(result))["in no generation"].get_offsets()[:, 0] == [0.9]
    assert plot_convergence(result).axes[0].texts[0].get_position()[0] == 1.5


def test_a_result_without_evaluations_can_be_drawn():
    result = hgqga.Optimizer([(0, 1)]).result()
    for figure in plot_granules(result), plot_convergence(result, 0):
        assert render_figure(figure).pdf.startswith(b"%PDF")


def test_a_pdf_embeds_truetype_for_usual_and_unusual_letters(caplog):
    caplog.set_level("INFO")
    pdf = render_figure(lambda: plot_boxes("δ, Ж and ა", {"a": Sample(np.arange(3.0))}, "")).pdf
    fonts = set(re.findall(rb"/BaseFont /\w+\+([\w-]+)", pdf))
    assert fonts == {b"STIXGeneral-Regular", b"DejaVuSans"}
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    assert not caplog.records


def test_a_report_keeps_the_font_of_the_users_matplotlibrc():
    with matplotlib.rc_context({"font.family": "DejaVu Serif"}):
        pdf = render_figure(lambda: plot_boxes("f", {"a": Sample(np.arange(3.0))}, "")).pdf
    assert set(re.findall(rb"/BaseFont /\w+\+([\w-]+)", pdf)) == {b"DejaVuSerif"}


@pytest.mark.parametrize(("maximize", "median"), [(False, 3), (True, 2)])
def test_a_box_has_the_tables_median_and_counts_the_failures(maximize, median):
    sample = Sample(np.array([1, 2, 3, 4, np.nan]), maximize)
    axes = plot_boxes("f", {"a": sample}, "a").axes[0]
    assert median == next(line.get_ydata()[0] for line in axes.lines if line.get_linewidth() == 1.5)
    assert axes.get_xticklabels()[0].get_text() == "a (1 failed)"


def test_the_convergence_of_many_runs():
    def function(x):
        return np.nan if x[0] > 0.6 else x[0]

    results = hgqga.minimize_many(function, [(0, 1)], 9, target=0.1, seed=0)
    assert len(set(results.nfev)) > 1
    for given in results, list(results), {"mine": results, "one": results[0]}:
        evaluations, medians = plot_convergence(given).axes[0].lines[0].get_data()
        for count, median in zip(evaluations[3:], medians[3:], strict=True):
            best = [np.fmin.reduce([np.inf, *r.history.fun[:count]]) for r in results]
            assert median == np.median(best)


def test_many_long_names_fit_the_ranks_and_the_ecdf():
    names = [f"${n} an algorithm with a long name and_a_setting={n}" for n in range(12)]
    ranks = {"mean_ranks": dict(zip(names, range(1, 13), strict=True)), "p_value": 0.01}
    figure = plot_ranks({**ranks, "verdicts": dict.fromkeys(names, "tie")})
    assert_apart_and_inside(figure, figure.axes[0].get_yticklabels())
    figure = plot_ecdf(dict.fromkeys(names, (np.array([1, 9]), np.array([0, 0.5]))))
    assert_apart_and_inside(figure, figure.legends[0].get_texts())
    assert len({(line.get_color(), line.get_linestyle()) for line in figure.axes[0].lines}) == 12
