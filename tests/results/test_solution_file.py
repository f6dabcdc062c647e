import io
import json
import os
import pickle
import signal
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import seli_ocp as so
from seli_ocp.results.files import npz

# Written by the first release from `fixture_game()`, solved by the indirect method at tol=1e-10.
# Never write it again: it stands for the files that users already have.
VERSION_1 = Path(__file__).parents[1] / "data" / "version1.npz"
NAMES = ("=1+1", "$x_$ [red]", "hub, «15»", "hub\n20")
TIMES = np.append(np.random.default_rng(0).uniform(0, 0.9, 2000), [0, 0.3, 0.5, 0.9])


def fixture_game():
    """The paper's scenario, with additions that leave its equilibrium as it is."""
    return (
        so.seli()
        .with_class_names(NAMES)
        .add_parameter("pulse", so.Steps([0.3, 0.5], [0.0, [1, 2, 3, 4], 0.0]))
        .add_parameter("wave", lambda v: ca.sin(v.degree * v.t))
        .add_budget("inspection", {"E": 1, "L": 1}, limit=10)
    )


@pytest.fixture(scope="module")
def arrays():
    with np.load(VERSION_1, allow_pickle=False) as data:
        return dict(data)


def reloaded(solution, folder):
    solution.save(folder / "run.npz")
    return so.load(str(folder / "run.npz"))


def test_version_1_gives_the_reference_equilibrium():
    # From SciPy's solve_bvp on the paper's scenario, rechecked with DOP853.
    eq, t = so.load(VERSION_1), [0.15, 0.65, 0.85]
    theta = [0.00031483678325684635, 0.004495448453428958, 0.007569297939729715]
    assert eq.mean_field("theta", t) == pytest.approx(theta, abs=1e-10)
    alpha = [0.0, 0.025169223346872386, 0.08506659666106174]
    assert eq.control("alpha", t)[3] == pytest.approx(alpha, abs=2e-10)
    assert eq.value("S", 0.15)[0] == pytest.approx(3.0795268236983313, rel=1e-10)
    assert [len(times) for times in eq.junctions] == [0, 1, 1, 1]
    assert eq.junctions[3][0] == pytest.approx(0.5627558056320446, abs=1e-8)
    assert eq.output("qoi", 0.9)[3] == pytest.approx(3.639, abs=5e-4)
    assert eq.distribution("I", 0.9) == pytest.approx([0.0212, 0.0090, 0.0078, 0.0066], abs=5e-5)
    assert eq.parameter("pulse", [0.29, 0.3, 0.5]).tolist() == [[0, k, 0] for k in (1, 2, 3, 4)]
    waves = np.sin(np.outer([1, 10, 15, 20], TIMES))
    assert np.abs(eq.parameter("wave", TIMES) - waves).max() < 1e-12
    assert (eq.game, eq.class_names, eq.tol, eq.converged) == (None, NAMES, 1e-10, True)
    assert eq.shadow_prices["inspection"].tolist() == [0, 0, 0, 0]


def test_a_loaded_solution_equals_the_original_between_nodes(paper, tmp_path):
    loaded = reloaded(reloaded(paper, tmp_path), tmp_path)
    for accessor, names in {
        "mean_field": paper.mean_fields,
        "control": paper.controls,
        "distribution": paper.states,
        "value": paper.states,
        "parameter": paper.parameters,
    }.items():
        for name in names:
            ours, theirs = (getattr(eq, accessor)(name, TIMES) for eq in (loaded, paper))
            assert np.array_equal(ours, theirs), name
    assert np.abs(loaded.output("qoi", TIMES) - paper.output("qoi", TIMES)).max() < 1e-12
    for name in ("certificate", "history", "cost", "seconds", "method", "tol", "parameters"):
        assert getattr(loaded, name) == getattr(paper, name)
    assert list(map(list, loaded.junctions)) == list(map(list, paper.junctions))
    assert loaded.package_version == so.__version__


def test_numpy_alone_reads_a_file(paper, tmp_path):
    paper.save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz", allow_pickle=False) as data:
        first = data["value_counts"][:3].sum()
        edges = np.append(data["value_starts"][first:], 0.9)
        k = np.searchsorted(edges, 0.65, side="right") - 1
        series = np.polynomial.Chebyshev(
            data["value_coefficients"][first + k, :, 0], edges[k : k + 2]
        )
    assert series(0.65) == pytest.approx(paper.value("S", 0.65)[3], rel=1e-13)


def test_rough_outputs_are_followed_and_undefined_ones_are_nan(tmp_path):
    m = so.Model(["only"])
    m.output("fast", ca.sin(200 * m.t))
    m.output("kink", ca.fabs(m.t - 0.123))
    m.output("jump", m.t > 0.456)
    m.output("root", ca.sqrt(m.t - 0.7))
    loaded = reloaded(so.solve(m.build(0.9, "only"), "indirect", 1e-10), tmp_path)
    with np.errstate(invalid="ignore"):
        exact = np.sin(200 * TIMES), abs(TIMES - 0.123), TIMES > 0.456, np.sqrt(TIMES - 0.7)
    for name, values in zip(loaded.outputs, exact, strict=True):
        np.testing.assert_allclose(loaded.output(name, TIMES)[0], values, rtol=0, atol=1e-12)


def test_an_unchecked_result_with_unbounded_controls_and_no_outputs(tmp_path):
    eq = so.solve(so.games.two_state(), "indirect", 1e-5)
    eq = replace(eq, certificate=so.Certificate(np.inf, np.inf, np.inf, "not checked"), history=())
    loaded = reloaded(eq, tmp_path)
    assert (loaded.certificate, loaded.converged, loaded.iterations) == (eq.certificate, False, 0)
    assert np.array_equal(loaded.control("up", TIMES), eq.control("up", TIMES))


def test_a_loaded_solution_is_a_guess_a_policy_and_a_mean_field(paper):
    loaded, game = so.load(VERSION_1), so.seli()
    warm = so.solve(game, "indirect", guess=loaded)
    assert warm.history[0].residual < 1e-7
    for eq in (warm, so.evaluate(game, loaded), so.best_response(game, loaded, "indirect")):
        assert eq.cost == pytest.approx(paper.cost, rel=1e-8)


def test_results_and_errors_reach_another_process_and_plot_there(paper):
    script = (
        "import pickle, sys; error, loaded = pickle.load(sys.stdin.buffer); "
        "print(error, *(eq.output('qoi', 0.9)[3] for eq in (error.best, loaded))); "
        "assert 'matplotlib' not in sys.modules and len(loaded.plot().axes) == 9"
    )
    payload = pickle.dumps((so.ConvergenceError("missed", paper), so.load(VERSION_1)))
    done = subprocess.run([sys.executable, "-c", script], input=payload, capture_output=True)
    assert done.returncode == 0, done.stderr
    message, *qoi = done.stdout.split()
    assert message == b"missed"
    assert list(map(float, qoi)) == pytest.approx([3.639, 3.639], abs=5e-4)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_write_leaves_the_old_file_whole(tmp_path):
    path = tmp_path / "run.npz"
    path.write_bytes(VERSION_1.read_bytes())
    script = """
import os, signal, sys, numpy, seli_ocp
def die(stream, **arrays):
    stream.write(b"PK" * 10000); stream.flush(); os.kill(os.getpid(), signal.SIGKILL)
numpy.savez_compressed = die
seli_ocp.load(sys.argv[1]).save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    assert path.read_bytes() == VERSION_1.read_bytes()


def test_bad_paths(paper, tmp_path):
    for path, cause in [(tmp_path / "no" / "run.npz", "No such file"), (3, "file's name")]:
        with pytest.raises(so.InputError, match=cause):
            paper.save(path)
        with pytest.raises(so.InputError, match=cause):
            so.load(path)
    with pytest.raises(so.InputError, match="not a file"):
        so.load(tmp_path)


def packed(**arrays):
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"degree,share\n1,1\n", "not a .npz"),
        (pickle.dumps([1]), "not a .npz"),
        (b"PK\x03\x04" + bytes(50), "truncated"),
        (packed(x=np.ones(3)), "not a seli-ocp result"),
        (packed(header=np.array([{}])), "not a seli-ocp result"),
        (packed(header=b'{"format": "other"}'), "not a seli-ocp result"),
        (packed(header=b"[" * 100_000), "not a seli-ocp result"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_foreign_files(tmp_path, content, cause):
    (tmp_path / "other.npz").write_bytes(content)
    with pytest.raises(so.InputError, match=f"other.npz: .*{cause}"):
        so.load(tmp_path / "other.npz")


def test_truncated_files(tmp_path):
    content = VERSION_1.read_bytes()
    for size in np.linspace(2, len(content) - 1, 40).astype(int):
        (tmp_path / "run.npz").write_bytes(content[:size])
        with pytest.raises(so.InputError, match="truncated"):
            so.load(tmp_path / "run.npz")


@settings(max_examples=50)
@given(st.integers(-2500, 2500), st.integers(1, 255))
def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path_factory, position, flip):
    content, path = bytearray(VERSION_1.read_bytes()), tmp_path_factory.getbasetemp() / "byte.npz"
    content[position] ^= flip
    path.write_bytes(content)
    try:
        loaded = so.load(path)
    except so.InputError:
        return
    assert loaded.to_pandas(0.7).equals(so.load(VERSION_1).to_pandas(0.7))


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("share", None, "share is missing"),
        ("share", lambda x: x[:3], r"share must have shape \(4,\)"),
        ("share", lambda x: x / 2, "sum to 1"),
        ("share", lambda x: x.astype(object), "must hold 64-bit floats"),
        ("value_coefficients", lambda x: x * np.nan, "must be finite"),
        ("value_coefficients", lambda x: x[:, :0], "terms"),
        ("output_coefficients", lambda x: x + np.inf, "must be finite"),
        ("mean_field_starts", lambda x: x[::-1], "must increase"),
        ("mean_field_starts", lambda x: x + 1e-3, "begin at 0"),
        ("mean_field_starts", lambda x: x * 2, "below the horizon"),
        ("control_starts", lambda x: x / 2, "same intervals"),
        ("control_counts", lambda x: x + 1, "add up"),
        ("control_bounds", lambda x: x[::-1], "lower and upper"),
        ("junction_times", lambda x: x + 1, "horizon"),
        ("history", lambda x: x * np.nan, "history must be finite"),
    ],
)
def test_inconsistent_arrays(arrays, tmp_path, name, change, cause):
    others = {key: values for key, values in arrays.items() if key != name}
    np.savez(tmp_path / "run.npz", **others, **({name: change(arrays[name])} if change else {}))
    with pytest.raises(so.InputError, match=cause):
        so.load(tmp_path / "run.npz")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2, "package_version": "9.0"}, "version 2, from seli-ocp '9.0'.*upgrade"),
        ({"version": "1"}, "whole number"),
        ({"tol": float("nan")}, "tol in its header"),
        ({"horizon": 0}, "horizon"),
        ({"states": ["S", "S", "L", "I"]}, "distinct"),
        ({"classes": []}, "at least one"),
        ({"method": 3}, "text"),
    ],
)
def test_bad_headers(arrays, tmp_path, change, cause):
    header = json.dumps(json.loads(arrays["header"].item()) | change).encode()
    np.savez(tmp_path / "run.npz", **arrays | {"header": header})
    with pytest.raises(so.InputError, match=cause):
        so.load(tmp_path / "run.npz")


def test_an_array_that_claims_terabytes_is_not_allocated(arrays, tmp_path):
    np.savez(tmp_path / "run.npz", **{key: x for key, x in arrays.items() if key != "history"})
    with zipfile.ZipFile(tmp_path / "run.npz", "a") as zipped, zipped.open("history.npy", "w") as f:
        claim = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 4)}
        np.lib.format.write_array_header_1_0(f, claim)
    with pytest.raises(so.InputError, match="history is damaged"):
        so.load(tmp_path / "run.npz")


def test_the_size_limit_holds_for_unpacked_arrays_and_for_saving(tmp_path, monkeypatch):
    loaded = so.load(VERSION_1)
    monkeypatch.setattr(npz, "MAX_BYTES", VERSION_1.stat().st_size + 1)
    with pytest.raises(so.InputError, match="the limit"):
        so.load(VERSION_1)
    with pytest.raises(so.InputError, match="the limit"):
        loaded.save(tmp_path / "run.npz")
    assert not list(tmp_path.iterdir())
