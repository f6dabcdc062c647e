"""Plots are held against the closed forms of a small game, read back from what was drawn."""

import re
from xml.etree import ElementTree

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

import seli_ocp as so
from seli_ocp import plotting
from seli_ocp.plotting import report, style

ODD_NAMES = ["=1+1", "$x_$ [red]", "_hidden", r"a\$b$"]


def leaving_game(fees, share=None):
    """Players in A may leave at rate up to 2 for a fee, and pay 1 per unit time until they do.

    They leave at full rate until 1 − fee, and not at all afterwards.
    """
    m = so.Model(["A", "B"])
    fee = m.parameter("fee", fees)
    m.mean_field("left", m.occupancy("B"))
    rate = m.control("rate", state="A", bounds=(0, 2))
    m.transition("A", "B", rate)
    m.running_cost("A", 1 + fee * rate)
    m.output("spending", fee * rate)
    return m.build(horizon=1.0, initial="A", share=share or [1 / len(fees)] * len(fees))


def staying(t, fee):
    return np.exp(-2 * np.minimum(t, 1 - fee))


@pytest.fixture(scope="module")
def pair():
    return so.solve(leaving_game([0.31, 0.57], share=[0.25, 0.75]), "indirect")


@pytest.fixture(scope="module")
def crowd():
    return so.solve(leaving_game(np.linspace(0.1, 0.9, 300)), "indirect", 1e-4)


@pytest.fixture
def ax():
    return style.panels()[1][0]


def drawn_text(ax, path):
    with mpl.rc_context({"svg.fonttype": "none"}):
        style.save(ax, path)
    texts = ElementTree.parse(path).findall(".//{*}text")
    return {(text.text or "").strip("\u200b") for text in texts}


def test_a_jump_is_upright_and_in_its_place(pair, ax):
    assert plotting.plot_control(pair, ax=ax) is ax
    for line, fee in zip(ax.lines, [0.31, 0.57], strict=True):
        t, rate = line.get_data()
        (jump,) = np.flatnonzero(np.abs(np.diff(rate)) > 1e-6)
        assert t[jump : jump + 2] == pytest.approx(1 - fee, abs=1e-8)
        assert (rate[0], rate[-1]) == pytest.approx((2, 0))
        assert (t[0], t[-1]) == pytest.approx((0, 1))


def value_in_a(t, fee):
    return np.where(t > 1 - fee, 1 - t, fee + (1 - np.exp(2 * (t - 1 + fee))) / 2)


@pytest.mark.parametrize("is_loaded", [False, True])
@pytest.mark.parametrize(
    ("plot", "name", "exact"),
    [
        ("plot_distribution", "A", staying),
        ("plot_value", "A", value_in_a),
        ("plot_output", "spending", lambda t, fee: 2 * fee * (t < 1 - fee)),
    ],
)
def test_the_picture_is_right_between_its_points(pair, ax, tmp_path, plot, name, exact, is_loaded):
    if is_loaded:
        pair.save(tmp_path / "run.npz")
        pair = so.load(tmp_path / "run.npz")
    getattr(plotting, plot)(pair, name, ax=ax)
    t = np.random.default_rng(0).random(2000)
    for line, fee in zip(ax.lines, [0.31, 0.57], strict=True):
        assert np.interp(t, *line.get_data()) == pytest.approx(exact(t, fee), abs=1e-4)


def test_without_a_name_the_states_are_averaged_by_share_as_the_mean_field_is(pair):
    in_a, in_b = plotting.plot_distribution(pair).lines
    (field,) = plotting.plot_mean_field(pair).lines
    assert (in_a.get_label(), in_b.get_label()) == ("A", "B")
    for t, left in (in_b.get_data(), field.get_data()):
        assert left == pytest.approx(
            1 - 0.25 * staying(t, 0.31) - 0.75 * staying(t, 0.57), abs=1e-7
        )


@pytest.mark.parametrize("classes", [1, "class 2", ["class 2", 1], np.array([1])])
def test_classes_are_chosen_by_name_or_index(pair, ax, classes):
    (line,) = plotting.plot_distribution(pair, "A", ax=ax, classes=classes).lines
    assert line.get_ydata() == pytest.approx(staying(line.get_xdata(), 0.57), abs=1e-7)


def test_a_baseline_is_dashed_in_its_class_colour(pair, ax):
    plotting.plot_distribution(pair, "A", ax=ax, baseline=so.evaluate(pair.game, {"rate": 1}))
    for own, other in zip(ax.lines[:2], ax.lines[2:], strict=True):
        assert other.get_linestyle() == "--" and (other.get_color() == own.get_color()).all()
        assert other.get_ydata() == pytest.approx(np.exp(-other.get_xdata()), abs=1e-7)


def test_300_classes_are_all_drawn_under_a_short_key(crowd, ax):
    plotting.plot_distribution(crowd, "A", ax=ax, baseline=crowd)
    ends = [path.vertices[-1, 1] for path in ax.collections[0].get_paths()]
    assert ends == pytest.approx(staying(1.0, np.linspace(0.1, 0.9, 300)), abs=1e-4)
    band = [line.get_ydata()[-1] for line in ax.lines[-2:]]
    assert band == pytest.approx([ends[0], ends[-1]])
    ax.figure.draw_without_rendering()
    labels = ax.figure.axes[1].get_yticklabels()
    assert (labels[0].get_text(), labels[-1].get_text()) == ("class 1", "class 300")
    boxes = [label.get_window_extent() for label in labels]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert len(ax.get_legend().get_texts()) == 1 and ax.get_position().width > 0.6


@pytest.mark.parametrize("count", [4, 20], ids=["legend", "colour bar"])
def test_names_are_drawn_as_written(ax, tmp_path, count):
    names = [f"{k}" for k in range(count)]
    for k, name in zip(style.named_classes(count), ODD_NAMES, strict=False):
        names[k] = name
    game = leaving_game([0.5] * count).with_class_names(names)
    plotting.plot_control(so.solve(game, "indirect", 1e-4), ax=ax)
    assert drawn_text(ax, tmp_path / "plot.svg") >= set(ODD_NAMES)


def test_the_gap_plot_exposes_a_wrong_control(pair):
    gap = plotting.plot_control_gap(so.evaluate(pair.game, {"rate": 0.5}), classes=0)
    t, distance = gap.lines[0].get_data()
    assert gap.get_yscale() == "log"
    assert distance == pytest.approx(np.where(t < 0.69, 1.5, 0.5))
    own, marks = gap.figure.axes[0].lines
    assert own.get_ydata() == pytest.approx(0.5)
    assert marks.get_ydata() == pytest.approx(2.0 * (marks.get_xdata() < 0.69))


def test_the_gap_of_an_equilibrium_is_below_its_tolerance(paper, ax):
    assert plotting.plot_control_gap(paper, ax=ax) is ax
    assert max(line.get_ydata().max() for line in ax.lines[:4]) < 1e-10


def test_a_loaded_solution_needs_a_response_for_its_gap(pair, ax, tmp_path):
    pair.save(tmp_path / "run.npz")
    loaded = so.load(tmp_path / "run.npz")
    with pytest.raises(so.InputError, match="response="):
        plotting.plot_control_gap(loaded)
    plotting.plot_control_gap(
        loaded, ax=ax, response=so.best_response(pair.game, loaded, "indirect")
    )
    assert ax.lines[0].get_ydata().max() < 1e-8


def test_a_game_with_many_states_and_no_control_gets_pages_of_what_it_has():
    states = [f"s{k}" for k in range(9)]
    m = so.Model(states)
    m.transition("s0", "s8", m.mean_field("full", m.occupancy("s0")))
    eq = so.solve(m.build(horizon=1.0, initial="s0"), "indirect", 1e-4)
    panels = {stem: len(figure.axes) for stem, figure in report.figures(eq, response=eq)}
    assert panels == {"states": 6, "states_2": 3, "mean_fields": 1, "values": 6, "values_2": 3}
    with pytest.raises(so.InputError, match="no control"):
        plotting.plot_control(eq)


def test_figures_of_an_unconverged_result_say_so(pair):
    rough = so.solve(pair.game, "indirect", mesh=1, degree=1)
    for solution in (pair, rough):
        title = next(report.figures(solution))[1].get_suptitle()
        assert ("NOT CONVERGED" in title) == (solution is rough)


def test_mistakes_are_named_and_leave_no_figure(pair, crowd):
    mistakes = {
        "did you mean 'rate'": {"name": "rat"},
        "from 0 to 1, got 2": {"classes": [2]},
        "unknown class 'x'": {"classes": "x"},
        "classes is empty": {"classes": []},
        "baseline has classes 300": {"baseline": crowd},
        "baseline must be a Solution": {"baseline": {"rate": 1}},
        "ax must be": {"ax": [1, 2]},
    }
    for message, arguments in mistakes.items():
        with pytest.raises(so.InputError, match=re.escape(message)):
            plotting.plot_control(pair, **arguments)
    assert not plt.get_fignums()


def test_a_drawing_that_fails_leaves_the_old_file(ax, tmp_path):
    (tmp_path / "plot.png").write_bytes(b"old")
    ax.set_title("$x_$")
    with pytest.raises(ValueError, match="x_"):
        style.save(ax, tmp_path / "plot.png")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
