import io
import json
import subprocess
import sys

import numpy as np
import pytest

import galley_mlir as gm
from galley_mlir.cli import main

TRIANGLES = "t = sum[i,j,k](A[i,j]*A[j,k]*A[i,k])"
DEGREES = "d[i] = sum[j](A[i,j])"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command beside a small graph, and gives its status, output and messages."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.txt").write_text("0 1\n1 2\n0 2\n2 3\n")
    np.save(tmp_path / "x.npy", [1.0, 2.0, 3.0, 4.0])

    def call(*words):
        try:
            status = main(words)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


def test_enron_triangles(cli, data_dir):
    graph = data_dir / "graphs" / "email-Enron.txt.gz"
    assert cli("run", TRIANGLES, f"A={graph}")[:2] == (0, "4362264\n")


def test_load_options_and_flags_in_any_order(cli):
    assert cli("run", TRIANGLES, "A=g.txt") == (0, "1\n", "")
    flags = "--threads", "1", "--search", "greedy", "--no-distribute", "--memory-limit", "1GB"
    assert cli("run", TRIANGLES, *flags, "A=g.txt", "--load", "A:symmetric")[1] == "6\n"


def test_extents_of_indices_that_no_access_gives(cli):
    count = "run", "t = sum[g,h,k](1)", "--extents", "g=2, h=3", "--extents"
    assert cli(*count, "k=4") == (0, "24\n", "")
    for wrong, message in ("k", "g=10"), ("k=1.5", "g=10"), ("g=1", "two"), ("k=-1", "from 0"):
        status, _, said = cli(*count, wrong)
        assert status and message in said


def test_a_program_from_a_file_or_standard_input(cli, tmp_path, monkeypatch):
    (tmp_path / "p.txt").write_text(f"# triangles\r\n{TRIANGLES}\r\n", "utf-16")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TRIANGLES.encode())))
    for program in ["p.txt"], ["-f", "p.txt"], ["-f", "-"]:
        assert cli("run", *program, "A=g.txt")[:2] == (0, "1\n")


@pytest.mark.parametrize("file", ["y.npy", "y.mtx", "y.csv", "y.npz"])
def test_a_saved_result(cli, file):
    program = "y[i] = a + sum[j](A[i,j] * x[j])"
    assert cli("run", program, "A=g.txt", "x=x.npy", "a=0.5", "-o", file)[:2] == (0, "")
    assert gm.load(file).to_numpy().tolist() == [5.5, 3.5, 4.5, 0.5]


def test_a_printed_result(cli):
    status, output, messages = cli("run", DEGREES, "A=g.txt")
    assert (status, output) == (0, "0 2\n1 1\n2 1\n") and "shape=(4,)" in messages
    assert cli("run", DEGREES, "A=g.txt", "-q")[2] == ""


def test_several_results(cli):
    words = f"{DEGREES}; {TRIANGLES}", "A=g.txt", "--outputs", "t", "-o", "d=d.npy"
    assert cli("run", *words)[:2] == (0, "t = 1\n")
    assert np.load("d.npy").tolist() == [2, 1, 1, 0]


def test_dump(cli, tmp_path):
    assert cli("run", TRIANGLES, "A=g.txt", "--dump", "plans")[0] == 0
    assert list((tmp_path / "plans").glob("*.mlir"))


def test_explain(cli, tmp_path):
    status, output, _ = cli("explain", TRIANGLES, "A=g.txt", "--html", "plan.html")
    assert status == 0 and "A[" in output
    assert "<html" in (tmp_path / "plan.html").read_text("utf-8")
    assert json.loads(cli("explain", TRIANGLES, "A=g.txt", "--analyze", "--json")[1])


def test_info(cli, tmp_path):
    lines = [line.split() for line in cli("info", "g.txt", "--load", "symmetric")[1].splitlines()]
    assert ["shape", "4", "x", "4"] in lines and ["entries", "8"] in lines
    assert lines[-1] == ["1", "4", "4", "1", "2", "2.00", "3"]
    (tmp_path / "n.csv").write_text("ann,bob\nbob,cy\n")
    assert cli("info", "n.csv", "--names")[1] == "0\tann\n1\tbob\n2\tcy\n"


def test_cache(tmp_path, monkeypatch):
    def command(*words):
        call = [sys.executable, "-m", "galley_mlir", *words]
        return subprocess.run(call, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    monkeypatch.setenv("GALLEY_MLIR_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "g.txt").write_text("0 1\n")
    command("run", DEGREES, "A=g.txt")
    assert "entries  0" not in command("cache")
    command("cache", "clear")
    shown = command("cache", "show")
    assert "entries  0" in shown and str(tmp_path / "cache") in shown


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "COMMAND"),
        (["run"], "program"),
        (["run", "A=g.txt"], "program"),
        (["run", "absent.txt"], "absent.txt"),
        (["run", TRIANGLES, "g.txt"], "NAME=FILE"),
        (["run", TRIANGLES, "A=absent.mtx"], "absent.mtx"),
        (["run", TRIANGLES, "A=g.txt", "A=g.txt"], "twice"),
        (["run", TRIANGLES, "B=g.txt"], "A"),
        (["run", "t = sum[", "A=g.txt"], "sum["),
        (["run", TRIANGLES, "A=g.txt", "--threads", "0"], "threads"),
        (["run", TRIANGLES, "A=g.txt", "--fast"], "--fast"),
        (["run", TRIANGLES, "A=g.txt", "-o", "t.xls"], ".npz"),
        (["run", TRIANGLES, "A=g.txt", "-o", "no/t.npy"], "no folder"),
        (["run", TRIANGLES, "A=g.txt", "--load", "B:base=1"], "NAME:base=1"),
        (["run", TRIANGLES, "A=g.txt", "--load", "colour=red"], "colour"),
        (["run", TRIANGLES, "A=g.txt", "--load", "base=1"], "--load A:OPTION=VALUE"),
        (["info", "g.txt", "--load", "shape=a,b"], "shape"),
        (["info", "g.txt", "--load", "symmetric=no"], "true or false"),
        (["info", "."], "folder"),
    ],
)
def test_a_mistake_is_a_short_message(cli, words, message):
    status, output, messages = cli(*words)
    assert status in (1, 2) and not output
    assert message in messages and len(messages.splitlines()) <= 5


@pytest.mark.parametrize("flag", ["--help", "--version"])
def test_help_does_not_import_mlir(flag):
    call = [sys.executable, "-X", "importtime", "-m", "galley_mlir", flag]
    done = subprocess.run(call, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "galley-mlir " in done.stdout and "numpy" in imported and "mlir" not in imported


def test_a_terminal_gets_a_progress_bar(cli, monkeypatch):
    monkeypatch.setattr("galley_mlir.runtime.progress._DELAY_SECONDS", 0)
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: True, raising=False)
    for words in ("run", TRIANGLES, "A=g.txt"), ("info", "g.txt"):
        assert "%|" in cli(*words)[2]
    assert cli("run", TRIANGLES, "A=g.txt", "-q") == (0, "1\n", "")


@pytest.mark.parametrize(
    ("marks", "entries"),
    [("none", 4), ("None", 4), ("", 4), ("#", 3), ("'#'", 3), ("#,%", 2), ("['#', '%']", 2)],
)
def test_comment_marks(cli, tmp_path, marks, entries):
    (tmp_path / "tags.csv").write_text("from,to\na,b\n#c,a\n%d,a\nb,a\n")
    status, _, message = cli("info", "tags.csv")
    assert status == 1 and "line 3" in message and "--load OPTION=VALUE" in message
    assert f"entries     {entries}\n" in cli("info", "tags.csv", "--load", f"comments={marks}")[1]


def test_columns_can_be_copied_from_an_error(cli, tmp_path):
    (tmp_path / "trips.csv").write_text("from,to,time\n0,1,25\n1,0,40\n")
    option = "columns=['from', 'to', 'time']"
    assert option in cli("info", "trips.csv")[2]
    assert "25 to 40" in cli("info", "trips.csv", "--load", option)[1]
