"""MATLAB scripts, against formulas in plain numpy and against Octave."""

import contextlib
import json
import re
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import ROOT, need, need_tool

import unbraid
from unbraid import InputError
from unbraid.cli import main
from unbraid.model.io.convert import convert
from unbraid.model.io.matlab.script import read_script
from unbraid.model.io.plantfile import from_tables, read_plant_file, to_tables

pytestmark = pytest.mark.filterwarnings("ignore:.*the model is")

S = 0.2 + 0.3j
GAINS, LAGS, DELAYS = np.array([[[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]])
COLUMN = GAINS * np.exp(-S * DELAYS) / (LAGS * S + 1)
TABLES = "K = [12.8 -18.9; 6.6 -19.4]; T = [16.7 21\n 10.9 14.4]; L = [1, 7; 3, 3]';\n"
SCRIPT = """clear all; close all; clc  % Wood & Berry's column
s = tf('s');
tau = 16.7;
g11 = 12.8*exp(-s)/(tau*s + 1);
g12 = tf(-18.9, [21 1], ...  its delay follows
         'InputDelay', 3);
g21 = tf(6.6, [10.9 1]); g21.IODelay = 2; g21.iodelay = 7;
g22 = zpk([], -1/14.4, -19.4/14.4); set(g22, 'OutputDelay', 3)
%{
g22 = 0;
%}
G = [g11 g12
     g21 g22];
G.InputName = {'reflux', 'steam'}; G.OutputName = ["top"; "bottom"]; G.TimeUnit = 'minutes';
figure, step(G), title('It''s 50% [open')
RGA = dcgain(G) .* inv(dcgain(G))';
"""
ROW = "G = [tf(1, [1 1]) tf(2, [1 3])];\n"
# Octave has no delays. Each of these leaves its model in G.
WITHOUT_DELAYS = [
    "a = 2; b = [1 -a, 1 - a, 1 -  a, a' -a', a (1), 2^3^2, -a^2, a^-1]; G = tf(b);",
    "s = tf('s'); G = [1/(s+1) -2/(s+2); 3 / (s+3) - 1, + s/(s+1)];",
    "s = tf('s'); M = [1 2; 3 4]; G = (M*M + M.*M - M/[2 1; 0 1] + [2 1; 0 1]\\M + 1./M + M.^2' + 1)/(s+1);",
    "s = tf('s'); H = [1/(s+1) 2/(s+2); 0 1/(s+3)]; G = H.' * H / [1 2; 3 5] - H(:, [2 1]);",
    "s = tf('s'); G = inv([s+1 2; 3 s+4]);",
    "G = tf({[1 2], 3; 0, [1 0]}, {[1 3 2], [1 1]; 1, conv([1 1], [2 1])});",
    "G = [zpk([], [-1+2i, -1-2i], 3), zpk(-1, [-2; -3], 4)];",
    "A = zeros(3); A(1, 2) = 1; A(2, :) = [-2 -3 1]; A(end, end) = -4; A(3) = 0.5; B = [0 0; eye(2)];\n"
    "P = ss(A, B, [1 0 0; 0 1 1; 1 1 1], 0); G = diag([1 2]) * P(1:2, :) * [1 1; 0 1];",
    "P = ss(-1, [1 2], 1, 0); G = [P; 2*P + tf({1, 2}, {[1 1], [1 2]})];",
    "G = dss([-1 1; 1 -2], [1 0; 0 1], [1 0; 0 1], zeros(2), [2 0; 0 0]);",
    "z = tf('z', 0.1); G = [0.5/(z - 0.5), tf([1 2], [1 0 -0.25], 0.1)\n"
    "z^-2, filt([1 2], [1 0.5 0.1], 0.1)];",
    "p.k = [1 2; 3 4]; for i = 1:2, for j = 1:size(p.k, 2)\n n{i, j} = p.k(i, j);\n"
    "if i == j, d{i, j} = [1 i]; elseif i > j && true, d{i, j} = [2 1]; else d{i, j} = 1; end\n"
    "end, end\nG = tf(n, d);",
    "mode = 'b'; switch mode\n case 'a', k = 1;\n case {'b', 'c'}, k = sqrt(2)*cos(pi/5);\n"
    "otherwise, k = 3;\n"
    "end\nG = tf(k, [1 1]); G = append(G, G*G); k = 5;",
]


def read(text, variable=None):
    return convert(read_script(text, variable).value, "G")


def test_a_script_as_it_is(tmp_path):
    (tmp_path / "column.m").write_text(SCRIPT)
    with pytest.warns(UserWarning, match="the model is G, as of line 14. Skipped.*lines 1, 15-16"):
        problem = unbraid.load(tmp_path / "column.m")
    assert_allclose(problem.plant(S), COLUMN)
    assert (problem.name, problem.time_unit) == ("column", "min")
    assert (problem.plant.inputs, problem.plant.outputs) == (("reflux", "steam"), ("top", "bottom"))
    assert problem.plant.exact == unbraid.load(ROOT / "examples/wood_berry.toml").plant.exact
    assert main(["analyze", str(tmp_path / "column.m")]) == 0
    assert_allclose(read_plant_file(tmp_path / "column.m", "G(2, :)").plant(S), COLUMN[1:])


def test_a_plant_file_varies_a_script_and_stores_it(tmp_path):
    (tmp_path / "column.m").write_text(SCRIPT + "C = [pid(1, 2), 0; 0, tf(3)];\nW = 2*G;")
    text = """[parameters]\ntau = 16.7\n[plant]\nfile = "column.m"\nvariable = "G"
        [controller]\nfile = "column.m"\nvariable = "C"
        [uncertainty]\nparameters = {tau = 0.2}\nmodels = [{file = "column.m", variable = "W"}]"""
    (tmp_path / "plant.toml").write_text(text)
    document = json.dumps(to_tables(unbraid.load(tmp_path / "plant.toml")))
    problem = from_tables(json.loads(document))
    assert problem.with_parameters({"tau": 5}).plant(S)[0, 0] == pytest.approx(
        12.8 * np.exp(-S) / (5 * S + 1)
    )
    assert_allclose(problem.controller(S), np.diag([1 + 2 / S, 3]))
    assert_allclose(problem.uncertainty.models[0](S), 2 * COLUMN)
    (tmp_path / "plant.toml").write_text(text.replace("16.7", "17"))
    with pytest.raises(InputError, match="line 3 gives tau another value"):
        unbraid.load(tmp_path / "plant.toml")


@pytest.mark.parametrize(
    "text",
    [
        TABLES
        + "s = tf('s'); for i = 1:2\n for j = 1:2\n G(i,j) = K(i,j)*exp(-L(i,j)*s)/(T(i,j)*s+1); end, end",
        TABLES + "G = tf(zeros(2)); for k = 1:4, [i, j] = deal(1); end\n"
        "for i = 1:2, for j = 1:2, G(i,j) = tf(K(i,j), [T(i,j) 1]); G(i,j).InputDelay = L(i,j); end, end",
        TABLES + "syms s\nG = K .* exp(-L*s) ./ (T*s + 1);",
        "G = tf({12.8 -18.9; 6.6 -19.4}, {[16.7 1] [21 1]; [10.9 1] [14.4 1]});\n"
        "G.ioDelay = [1 3; 0 3]; G.ioDelay(2, 1) = 7; G.InputName = names(); H = G;",
        "function P = column()\n" + SCRIPT + "P = G; G = 2*G;\nend\nfunction helper\nP = 1;\nend",
        SCRIPT + "top = G(1, :); bottom = G(2, :); clear G; P = [top; bottom]; return\nP = 0;",
        "load data\nsetup\n" + SCRIPT + "load data.mat t y\nwhile x, y = 1; end\nT = feedback(G, eye(2));",
        SCRIPT + "if 0, G = 1; end\nf = @(x) x';\n[a, b] = size(G);\nfor t = 0:1e-4:9, y(end+1) = t; end",
    ],
    ids=range(8),
)
def test_other_ways_to_the_column(text):
    assert_allclose(read(text)(S), COLUMN)


def test_labels_code_pages_and_uncertain_numbers(tmp_path):
    text = """k = ureal('k', 2, 'Percentage', 10);  % 增益系数
        G = ss(-1, [k 1], 1, 0, InputDelay=[0 3]); title('阶跃响应')
        G .StateName = {'level'}; G.OutputName = G.StateName;"""
    (tmp_path / "tank.m").write_text(text, "gbk")
    with pytest.warns(UserWarning, match="nominal value|not UTF-8") as said:
        plant = unbraid.load(tmp_path / "tank.m").plant
    assert len(said) == 2
    assert plant.outputs == ("level",)
    assert_allclose(plant(S), np.array([[2, np.exp(-3 * S)]]) / (S + 1))


def test_matrices_alone_and_hidden_modes():
    plant = read("A = [-1 0; 0 2]; B = [1 2; 0 0]; C = eye(2); eig(A)")
    assert_allclose(plant(S), np.array([[1, 2], [0, 0]]) / (S + 1))
    assert plant.poles().tolist() == [-1, 2]


def test_a_discrete_model_counts_its_delays_in_samples():
    plant = read("G = ss(0.5*eye(2), eye(2), eye(2), 0, 0.1); G.InputDelay = [2; 0]; G = G * 3;")
    assert (plant.dt, plant.delays.tolist()) == (0.1, [0.2])
    assert_allclose(plant(S), np.diag([S**-2, 1]) * 3 / (S - 0.5))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("k = fzero(f, 1);\nG = [tf(k, [1 1]) 1];", r"G depends on line 1, 'k = fzero.*'fzero' is unknown"),
        (ROW + "G = c2d(G, 0.1);", "line 2.*continuous model"),
        (ROW + "G = pade(G, 2);", r"line 2.*exp\(-3\*s\)"),
        (ROW + "load other.mat", "line 2.*load may give any variable"),
        (ROW + "load('other.mat', 'G')", "line 2.*load may"),
        (ROW + "x = evalc('G = 1');", "line 2.*evalc may"),
        (ROW + "more_settings", "line 2.*more_settings, if it is a script"),
        (ROW + "spoil(1)\nfunction spoil(x)\nassignin('base', 'G', x)\nend", "line 2.*spoil may"),
        (ROW + "if rand > 0.5\n G = 2*G;\nend", "line 2.*'rand' is unknown"),
        (ROW + "if unknown(1), return, end\nG = 2*G;", "line 2.*returns"),
        (ROW + "try\n G(1) = 0;\nend", "line 2.*try blocks"),
        (ROW + "for k = 1:2\n G = 2*G; break\nend", "line 2.*break"),
        (ROW + "while f(1), set(G, 'InputDelay', 1), end", "line 2.*while blocks"),
        (ROW + "G *= 2;", "line 2"),
        (ROW + "[G, x] = balreal(G);", "line 2.*several results"),
        (ROW + "G = G';", r"line 2.*write \.'"),
        (ROW + "G.num{1} = 3;", "line 2.*'num' is not read"),
        (ROW + "G(:, 2) = [];", "line 2.*deleting"),
        ("global k\nk = 1; tune(2);\nG = [tf(k, [1 1]) 1];", "line 2.*global"),
        ("s = tf('s'); G = [exp(-s)/s 1];\nG.InputDelay = 2;", "line 2.*already has delays"),
        ("G = [1/(s+1) tf(1)];", r"line 1.*s = tf\('s'\)"),
        ("G = [tf(1, [1 1]) 2\nH = 3;", "line 1: a bracket is not closed"),
        (ROW + "if true", "line 2: this if has no end"),
        (ROW + "H = 2*G;", r"several variables could be the plant: G \(line 1\), H \(line 2\).*--variable"),
        (ROW + "P = [tf(f(1), [1 1]) 1];", r"several variables.*G \(line 1\), P \(line 2\)"),
        ("P = model(1);\nK = [tf(1, [1 0]) 1];", "only system that was read is K"),
        ("g1 = tf(1, [1 1]); g2 = tf(2, [1 1]);", r"join them: \[g11"),
        ("A = eye(2); B = A; C = A; Ts = 0.1;", r"whether Ts belongs.*ss\(A, B, C, 0, Ts\)"),
        ("function G = f(k)\nG = [tf(k, [1 1]) 1];", r"line 1.*\[parameters\]"),
        ("x = 1;", "makes no system"),
        (ROW + "x = 'a'; for k = 1:99, x = [x x]; end\nG = G*x;", "line 2.*too long"),
        (ROW + "x = 2; for k = 1:99, x = x*x; end\nG = G*x;", "line 2.*out of range"),
        (ROW + "G(9999, 9999) = 1;", "line 2.*2000"),
        ("if 1\n" * 99, "line 21.*nest"),
        ("%" * 1_000_001, "longer than"),
    ],
    ids=lambda value: value[-30:],
)
def test_what_is_not_understood_is_refused_with_its_line(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_the_variable_settles_it():
    assert_allclose(read(ROW + "H = 2*G;", "H")(S), [[2 / (S + 1), 4 / (S + 3)]])
    assert read("A = eye(2); B = A; C = A; Ts = 0.1;", "ss(A, B, C, 0, Ts)").dt == 0.1
    with pytest.raises(InputError, match="no variable 'g'. Did you mean 'G'"):
        read(ROW, "g")


@pytest.mark.parametrize("mask", ["[true true]", "[1 == 1; 2 > 1]'", "[true false]"])
def test_a_mask_is_not_taken_for_positions(mask):
    """To MATLAB, [true true] is both rows, and [1 1] is the first row twice."""
    script = "s = tf('s'); K = [1 2; 3 4]; m = {}; G = K(m, :)/(s + 1);"
    with pytest.raises(unbraid.InputError, match="Give the positions"):
        read(script.format(mask), "G")
    assert_allclose(read(script.format("[true true]*1"), "G")(0), [[1, 2], [1, 2]])


def test_octave_gives_the_same_values(tmp_path):
    need_tool("octave")
    show = f"[a, b, c, d, e] = dssdata(G); v = c/({S.real}*e + {S.imag}i*e - a)*b + d; v = v.'(:);"
    show += "printf('%.17g ', [rows(G); real(v); imag(v)]); printf('\\n');"
    lines = [f"clear;\n{text}\n{show}" for text in WITHOUT_DELAYS]
    (tmp_path / "all.m").write_text("\n".join(["pkg load control", *lines]))
    result = subprocess.run(["octave", "-qf", "--no-gui", tmp_path / "all.m"], capture_output=True, text=True)
    need("package control is not installed" not in result.stderr, "Octave's control package")
    assert len(result.stdout.splitlines()) == len(WITHOUT_DELAYS), result.stderr
    for text, line in zip(WITHOUT_DELAYS, result.stdout.splitlines(), strict=True):
        rows, *numbers = map(float, line.split())
        real, imaginary = np.reshape(numbers, (2, int(rows), -1))
        assert_allclose(read(text, "G")(S), real + 1j * imaginary, atol=1e-10, err_msg=text)


WORDS = re.findall(r"\w+|\s+|.", " ".join([SCRIPT, *WITHOUT_DELAYS]))


@settings(max_examples=250)
@given(
    st.sampled_from([SCRIPT, *WITHOUT_DELAYS]),
    st.lists(st.tuples(st.integers(0, 400), st.sampled_from(["", *sorted(set(WORDS))])), max_size=3),
)
def test_any_damaged_script_is_a_system_or_an_input_error(text, changes):
    words = re.findall(r"\w+|\s+|.", text)
    for position, word in changes:
        words[position % len(words)] = word
    with contextlib.suppress(InputError):
        found = read_script("".join(words))
        again = read_script("".join(words), found.variable)
        assert_allclose(convert(found.value, "G", found.value.dt)(S), convert(again.value, "G")(S))


def test_the_examples_of_the_manual(tmp_path):
    page, keys = ((ROOT / "docs" / name).read_text("utf-8") for name in ("matlab.md", "plant-file.md"))
    (tmp_path / "column.m").write_text(re.search(r"```matlab\n(.*?)```", page, re.DOTALL)[1])
    files = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    for text in (*files, re.search(r"```toml\n(\[parameters\]\ntau.*?)```", keys, re.DOTALL)[1]):
        (tmp_path / "plant.toml").write_text(text)
        assert_allclose(unbraid.load(tmp_path / "plant.toml").plant(S), COLUMN)
