"""MATLAB statements, MAT-files, and numbers as text in PowerModels JSON."""

import json
import random
import time
from contextlib import suppress

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from cases import CASE, matrix

from pp_cdf._core import files
from pp_cdf._powermodels.formats import mat_arrays, tokens
from pp_cdf._powermodels.formats.mat import parse_mat
from pp_cdf._powermodels.formats.matlab import MatlabError, parse_case
from pp_cdf._powermodels.formats.matpower import to_data
from pp_cdf._powermodels.formats.numbers import with_numbers

CONVERSION = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
define_constants;
Vbase = mpc.bus(1, BASE_KV) * 1e3;  % in volts
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R, BR_X]) / (Vbase^2 / (mpc.baseMVA * 1e6));
pf = 0.8;
if pf < 1
    mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf));
end
mpc.gen(find(isinf(mpc.gen(:, QMAX))), QMAX:QMIN) = [7 -7];
"""


def test_ohms_and_power_factors_are_converted():
    data = to_data(parse_case(CASE + CONVERSION))
    assert data["branch"]["1"]["br_x"] == pytest.approx(0.05 / 968)  # 220 kV on 50 MVA
    assert data["load"]["1"]["qd"] == pytest.approx(36)
    assert [gen["qmin"] for gen in data["gen"].values()] == [-80, -7, -40, -40]


@pytest.mark.parametrize(
    "statements, expected",
    [
        ("mpc.x = -2^2 + 2^-1 + 2^3^2", 60.5),
        ("mpc.x = 12 / 2 * 3 - 1 - 1", 16),
        ("mpc.x = [1 -2, 3 - 1 4-1 (5) + 1]", [[1, -2, 2, 3, 6]]),
        ("a = 2; mpc.x = [a (1) -a\n 6/sqrt(9) 1d1 Inf]", [[2, 1, -2], [2, 10, np.inf]]),
        ("mpc.x = 1./[2 4] .^ 2", [[0.25, 0.0625]]),
        ("mpc.x = [[1; 2] [3; 4]; 5 6] / 2", [[0.5, 1.5], [1, 2], [2.5, 3]]),
        ("a = 1:4; mpc.x = [a(end) a(end, 2) a(2:end-1)]", [[4, 2, 2, 3]]),
        ("a = [1 2]; mpc.x = a(:)", [[1], [2]]),
        ("mpc.x = [1 2; 3 4]; a = mpc.x; a(1, 1) = 9", [[1, 2], [3, 4]]),
        ("mpc.x = [1 0; 3 4]; mpc.x(mpc.x(:, 2) == 0 & true, 2) = 9", [[1, 9], [3, 4]]),
        ("mpc.x = [1 2; 3 4]; mpc.x(:, 1) = [7 8]", [[7, 2], [8, 4]]),
        ("mpc.x = 1 + 1; mpc.x = 5", 5),
        ("define_constants; mpc.x = [ANGMIN PF PC1 MU_PMAX COST]", [[12, 14, 11, 22, 5]]),
        ("[a,b,c,d,e,f,g,h,i,j,~,k] = idx_brch; mpc.x = k", 14),
        ("mpc.x = 1; if 0\n if 1, f('end'), end\n mpc.x(end) = 2;\nend\nend", 1),
        ("mpc.x = 1;\n%{\n%{\n%}\nmpc.x = 2;\n%}", 1),
    ],
)
def test_statements_mean_what_they_do_in_matlab(statements, expected):
    assert parse_case(statements).fields["x"] == expected


@pytest.mark.parametrize(
    "statement, message",
    [
        ("for k = 1:2, end", "not plain"),
        ("if 0, a = 1; else, a = 2; end", "'else'"),
        ("if [1 1], end", "condition"),
        ("if 1, a = 1;", "truncated"),
        ("a = mpc.bus * mpc.bus", "matrix operation"),
        ("a = 1 / mpc.bus", "matrix operation"),
        ("a = mpc.bus ^ 2", "matrix operation"),
        ("a = mpc.bus + mpc.gen", "sizes"),
        ("a = sqrt(-1)", "not a real number"),
        ("a = [1 2i]", "not plain"),
        ("a = [1 2; 3]", "1 columns where 2"),
        ("a = [[1; 2] 3]", "height"),
        ("a = 1:2:5", "step"),
        ("a = 1:Inf", "whole numbers"),
        ("a = mpc.bus(3)", "single subscript"),
        ("a = mpc.version * 2", "not a number"),
        ("mpc.bus(:, 14) = 1", "from 1 to 13"),
        ("mpc.bus(0, 1) = 1", "from 1 to 5"),
        ("mpc.bus(1, :) = []", "deleting"),
        ("mpc.bus(:, 1) = [1 2]", "sizes"),
        ("[a b c d e f g h] = idx_cost", "only 7"),
        ("a = 1:1e12", "limit of 20,000,000"),
        ("a = 1:1e5; b = a(:) + a", "limit of 20,000,000"),
        ("a = " + "(" * 999, "nested"),
        ("if 1, " * 99, "nested"),
        ("a = " + "-" * 2001, "tokens"),
    ],
    ids=lambda value: value[:30],
)
def test_other_statements_are_refused_with_their_line(statement, message, monkeypatch):
    monkeypatch.setattr(tokens, "MAX_TOKENS", 2000)
    with pytest.raises(MatlabError, match=f"line 34: .*{message}"):
        parse_case(CASE + statement)


@pytest.mark.parametrize(
    "piece", ["1", "%{\n", "%column_names%", "''", "...", " ", "a.", "[", "1 "]
)
def test_repetition_takes_no_time(piece):
    start = time.process_time()
    for opening in ("", "function a", "mpc.a = ", "mpc.a = {", "mpc.a = [a "):
        with suppress(MatlabError):
            parse_case(opening + piece * 20_000 + "x]")
    assert time.process_time() - start < 2


def test_any_text_gives_data_or_an_error():
    chance, start = random.Random(1), time.process_time()
    pieces = [*"()[]{}:;,'\"=+-*/^~.%\n 01é", "end", "if ", "...", "1e999", "NaN", "mpc.bus", "[]"]
    for _ in range(1500):
        text = CASE + CONVERSION
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(chance.choice([0, len(CASE) - 50]), len(text))
            text = text[:at] + chance.choice(pieces) + text[at + chance.randrange(4) :]
        with suppress(MatlabError):
            assert to_data(parse_case(text))["source_type"] == "matpower"
    assert time.process_time() - start < 15


def mpc():
    tables = {name: matrix(name) for name in ("bus", "gen", "branch", "gencost")}
    names = np.array(["North 5% [a]", "Mill's", "Town", "Dock", "Old"], dtype=object)
    return {"version": "2", "baseMVA": 50, **tables, "bus_name": names}


def saved(folder, variables, **options):
    scipy.io.savemat(folder / "harbour.mat", variables, **options)
    return folder / "harbour.mat"


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("struct", ["mpc", "grid", None])
def test_a_mat_file_is_the_same_case(struct, compressed, tmp_path):
    path = saved(tmp_path, {struct: mpc()} if struct else mpc(), do_compression=compressed)
    assert to_data(parse_mat(path)) == to_data(parse_case(CASE))


def test_inner_structs_and_sparse_matrices_are_kept(tmp_path):
    extras = {"A": scipy.sparse.csc_array([[0, 0, 2.5]]), "reserves": {"req": 9}, "order": {"a": 1}}
    fields = parse_mat(saved(tmp_path, {"mpc": mpc() | extras})).fields
    assert (fields["A"], fields["reserves.req"]) == ([[1, 3, 2.5]], 9) and "order.a" not in fields


def test_flows_of_version_1_are_not_taken_for_angle_limits(tmp_path):
    solved = mpc() | {"branch": np.hstack([matrix("branch")[:, :11], np.full((7, 4), 5.0)])}
    del solved["version"]
    assert to_data(parse_mat(saved(tmp_path, solved)))["branch"]["1"]["angmax"] == 360


def test_what_is_no_case_is_refused(tmp_path):
    deep = {"a": 1}
    for _ in range(40):
        deep = {"a": deep}
    for variables, options, message in [
        ({"x": 1}, {}, "neither a struct mpc"),
        ({"a": mpc(), "b": mpc()}, {}, "the cases a, b"),
        (mpc() | {"gencost": matrix("gencost") * 1j}, {}, "gencost must be a matrix of real"),
        ({"bus": matrix("bus")}, {"format": "4"}, "version 5 to 7"),
        (deep, {}, "nested"),
    ]:
        with pytest.raises(MatlabError, match=message):
            parse_mat(saved(tmp_path, variables, **options))
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    with pytest.raises(MatlabError, match=r"7\.3.*-v7"):
        parse_mat(tmp_path / "new.mat")


@pytest.mark.parametrize(
    "home, limit", [(files, "MAX_FILE_MB"), (files, "MAX_CELLS"), (mat_arrays, "MAX_ARRAYS")]
)
def test_the_limits_hold_after_decompression(home, limit, tmp_path, monkeypatch):
    path = saved(tmp_path, {name: np.zeros(100_000) for name in "ab"}, do_compression=True)
    monkeypatch.setattr(home, limit, 1)
    with pytest.raises(MatlabError, match="beyond the limit of 1 "):
        parse_mat(path)


@pytest.mark.parametrize("compressed", [False, True])
def test_any_bytes_give_data_or_an_error(compressed, tmp_path):
    case = mpc() | {"A": scipy.sparse.csc_array(np.eye(2))}
    path = saved(tmp_path, {"mpc": case}, do_compression=compressed)
    sound, chance, start = path.read_bytes(), random.Random(2), time.process_time()
    for _ in range(1000):
        content = bytearray(sound)
        for _ in range(chance.randint(1, 4)):
            content[chance.randrange(124, len(sound))] = chance.choice([0, 1, 5, 9, 14, 127, 255])
        path.write_bytes(content[: chance.choice([None, None, chance.randrange(len(sound))])])
        with suppress(MatlabError):
            assert to_data(parse_mat(path))["source_type"] == "matpower"
    assert time.process_time() - start < 15


def test_numbers_as_text_are_numbers_but_names_are_not():
    gen = {"name": "7", "gen_bus": "7", "pmax": " 1.5e2", "cost": ["0.5", 2], "qmax": "1,234"}
    found = with_numbers({"per_unit": "false", "baseMVA": "100", "nw": {"1": {"gen": {"1": gen}}}})
    gen = {"name": "7", "gen_bus": 7, "pmax": 150.0, "cost": [0.5, 2], "qmax": "1,234"}
    expected = {"per_unit": False, "baseMVA": 100, "nw": {"1": {"gen": {"1": gen}}}}
    assert json.dumps(found) == json.dumps(expected)
    assert with_numbers([1]) == [1]
