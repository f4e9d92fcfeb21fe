"""A program as the objective."""

import json
import math
import os
import re
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from hgqga import minimize
from hgqga.cli.problem import build_problem, problem_keys
from hgqga.evaluation.failures import ProgramFailed
from hgqga.evaluation.program import Program, last_lines, parse_number
from hgqga.problems.space import Space
from tests.evaluation.test_failures import gone

CAN = Path(__file__).parents[2] / "examples" / "can"
VARIABLES = "variables: {rate: [0, 1], n: {low: 1, high: 8, integer: true}}"
# A child, one in a session of its own, and an orphan that ignores SIGTERM.
FAMILY = """
sleep 600 & a=$!
setsid sleep 600 & b=$!
c=$( (trap '' TERM; sleep 600 >/dev/null & echo $!) )
echo $$ $a $b $c > $$.tmp; mv $$.tmp $$.pids; echo meshing; wait
"""


@pytest.fixture
def home(tmp_path):
    (tmp_path / "my models").mkdir()
    return tmp_path / "my models"


@pytest.fixture
def problem(home):
    def write(script="echo $1", command="./sim {rate} {n} {folder}", start="#!/bin/sh\n"):
        (home / "sim").write_bytes(f"{start}{script}\n".encode())
        (home / "sim").chmod(0o755)
        (home / "p.yaml").write_text(f"command: {command}\n{VARIABLES}\n", encoding="utf-8")
        return f"problem={home}/p.yaml"

    return write


def pids(home):
    return [int(pid) for path in home.glob("*.pids") for pid in path.read_text().split()]


def test_the_cans_twin_takes_the_same_course(cli):
    options = ["seed=1", "maxfev=6", "problem.args=[500]"]
    twin = cli(f"problem={CAN}/can_program.yaml", *options, "workers=2")
    assert twin.rows() == cli(f"problem={CAN}/can.yaml", *options).rows()
    assert "ribs" in (twin.folder / "evaluations" / "6" / "design.txt").read_text()


def test_what_a_program_gets_and_what_is_kept(cli, problem, home, tmp_path):
    script = 'ls "$3"; pwd; printf "%s\\n" "$@"; echo note >&2; echo $1; echo; echo " "'
    command = """./sim {rate} {n} {folder} 'a b' $HOME;* --n={n},{{x}}"""
    outcome = cli(problem(script, command), "runs=2", "maxfev=4", folder=tmp_path / "out put")
    assert len(outcome.rows()) == 8
    for row in outcome.rows():
        folder = outcome.folder / "evaluations" / f"run{row['run']}" / row["evaluation"]
        n = str(int(float(row["n"])))
        assert folder.with_suffix(".out").read_text().splitlines()[:-3] == [
            *(str(home), repr(float(row["rate"])), n, str(folder)),
            *("a b", "$HOME;*", f"--n={n},{{x}}"),
        ]
        assert folder.with_suffix(".err").read_text() == "note\n"
        assert row["fun"] == row["rate"]


def test_a_list_keeps_its_words_as_typed(cli, problem, home, monkeypatch):
    command = "[./sim, {rate}, 1.10, no, 007, 'a, b', '-n{n}']"
    from_file = cli(problem('echo "$2|$3|$4|$5"; echo $1', command), "maxfev=1")
    monkeypatch.chdir(home)
    typed = cli(
        f"problem.command={command}", f"problem.{VARIABLES.replace(': ', '=', 1)}", "maxfev=1"
    )
    for outcome in (from_file, typed):
        assert (outcome.folder / "evaluations/1.out").read_text().startswith("1.10|no|007|a, b\n")


def test_a_command_as_an_override(cli):
    command = "problem.command=sh -c 'echo a,b; echo $1' {x[0]} {x[1]}"
    rows = cli(command, "problem.bounds=[[0,1],[2,3]]", "maxfev=3").rows()
    assert [row["fun"] for row in rows] == [row["x[1]"] for row in rows]


def test_studies_and_sweeps_keep_each_evaluation_apart(cli, problem):
    comparison = "task=compare", "task.rivals=random", "task.tuning_runs=0"
    study = cli(problem(), *comparison, "runs=2", "maxfev=3", "workers=2")
    paid = sum(int(row["nfev"]) for row in study.rows("runs"))
    assert len(list(study.folder.glob("evaluations/*/run?/*.out"))) == paid > 6
    sweep = cli("-m", problem(), "seed=1,2", "maxfev=3")
    assert len(list(sweep.folder.glob("?/evaluations/?.out"))) == 6


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"command": "./absent {rate}"}, "./absent was not found"),
        ({"command": "absent-solver {rate}"}, "on the PATH"),
        ({"command": "sh absent.sh {rate}"}, "absent.sh does not exist"),
        ({"command": "./p.yaml {rate}"}, "chmod +x"),
        ({"command": "./sim {rat}"}, "Did you mean {rate}?"),
        ({"command": "./sim {rate:.3f}"}, "full precision"),
        ({"command": "./sim '{print $1}'"}, "Write {{ and }}"),
        ({"command": "./sim 'a {rate}"}, "No closing quotation"),
        ({"command": "./sim\u00a0--rate {rate}"}, "no-break space"),
        ({"command": "[./sim, --rate={rate}]"}, "in quotes"),
        ({"command": "['./sim {rate}']"}, "each word is an item"),
        ({"command": "[]"}, "must name a program"),
        ({"command": "./sim\nfunction: math:fsum"}, "got both"),
        ({"command": "./sim\nvectorized: true"}, "one point at a time"),
        ({"start": "#!/bin/sh\r\n"}, "Windows line ends"),
        ({"start": "#!/usr/bin/env absent-shell\n"}, "needs absent-shell"),
    ],
)
def test_a_bad_command_makes_no_problem(problem, home, changes, said):
    problem(**changes)
    with pytest.raises(ValueError, match=re.escape(said)):
        build_problem(problem_keys(home / "p.yaml"))


@pytest.mark.parametrize(
    ("command", "said"), [("./absent", "not found"), ("./sim ${HOME}", "write ${oc.env:HOME}")]
)
def test_refused_before_the_first_evaluation(cli, problem, command, said):
    outcome = cli(problem(command=command), "on_error=skip", status=1)
    assert said in outcome.err
    assert len(outcome.err.splitlines()) == 1
    assert not (outcome.folder / "evaluations").exists()


def test_a_failure_gives_the_point_and_the_end_of_the_output(cli, problem):
    script = "seq 99; echo diverged >&2; exit 3"
    outcome = cli(problem(script), "x0=[0.123456789012345,3]", status=1)
    said = ["exit status 3", "98 | 99", "diverged", "rate = 0.123456789012345, n = 3", "1.out"]
    for words in said:
        assert words in outcome.err.splitlines()[0]


@pytest.mark.parametrize(
    ("script", "said"),
    [
        ("kill -SEGV $$", ["killed by SIGSEGV"]),
        ("echo 1; echo cost = 2", ["no number", "cost = 2"]),
        ("echo 1,5", ["decimal point"]),
        ("echo 1 >&2", ["no value", "standard output"]),
    ],
)
def test_each_kind_of_failure_is_explained_with_its_point(tmp_path, monkeypatch, script, said):
    monkeypatch.chdir(tmp_path)
    variables = {"rate": (0, 1), "n": {"low": 1, "high": 8, "integer": True}}
    program = Program("sim", [["sh"], ["-c"], [script]], Space.of(variables), tmp_path)
    with pytest.raises(ProgramFailed) as failure:
        minimize(program, variables, x0=[0.123456789012345, 3])
    for words in [*said, "rate = 0.123456789012345, n = 3", "1.out"]:
        assert words in str(failure.value).splitlines()[0]


def test_a_retry_reads_nothing_stale_and_pays_for_nothing_twice(cli, problem):
    script = 'test -e "$3/old" && exit 9; touch "$3/old"; case $3 in */4) exit 1;; esac; echo $1'
    stopped = cli(problem(script), "maxfev=6", status=1)
    problem(script.replace("exit 1", ""))
    cli(f"resume={stopped.folder}")
    kept = {path.stem for path in stopped.folder.glob("evaluations/*.out")}
    assert kept == {*"123456", "4~1"}


def test_skipping_may_be_set_on_resuming(cli, problem):
    stopped = cli(problem("case $3 in */2) exit 7;; esac; echo $1"), "maxfev=3", status=1)
    cli(f"resume={stopped.folder}", "on_error=skip", "timeout=600")
    assert [math.isnan(float(row["fun"] or "nan")) for row in stopped.rows()] == [
        False,
        True,
        False,
    ]
    log = (stopped.folder / "hgqga.log").read_text()
    assert f"Evaluation 2 failed at rate = {stopped.rows()[1]['rate']}" in log


def test_ten_failures_at_the_start_show_the_error(cli, problem):
    outcome = cli(problem("echo no licence; exit 1"), "on_error=skip", status=1)
    (error,) = [line for line in outcome.err.splitlines() if line.startswith("Error")]
    assert "no licence" in error
    assert "first 10 evaluations all failed" in error


def test_a_timeout_ends_the_whole_family(cli, problem, home):
    outcome = cli(problem(FAMILY), "timeout=1.5", status=1)
    assert "timed out after 1.5 s" in outcome.err
    assert "meshing" in outcome.err
    assert [gone(pid, 0) for pid in pids(home)] == [True] * 4


def test_nothing_outlives_a_finished_program(cli, problem, home):
    cli(problem("sleep 600 & echo $! > $$.pids; echo 1"), "maxfev=1")
    assert [gone(pid, 0) for pid in pids(home)] == [True]


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_stopped_command_ends_the_whole_family(problem, home, tmp_path, sent, status):
    command = [sys.executable, "-m", "hgqga", problem(FAMILY), "workers=2", "on_error=skip"]
    with subprocess.Popen(
        [*command, "hydra.run.dir=out"],
        cwd=tmp_path,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as job:
        while len(pids(home)) < 8 and job.poll() is None:
            time.sleep(0.05)
        os.killpg(job.pid, sent)
    assert job.returncode == status
    assert [gone(pid) for pid in pids(home)] == [True] * 8
    entries = map(json.loads, (tmp_path / "out/journal.jsonl").read_text().splitlines())
    assert "values" not in [entry["kind"] for entry in entries]


@pytest.mark.parametrize(
    ("output", "value"),
    [
        (b"  1.0D+03\n", 1000),
        (b"-.5d-1", -0.05),
        (b"+3.", 3),
        (b"1.5Q+002\n", 150),
        (b" 1.5-310\n", 1.5e-310),
        (b"0.15+101\n", 1.5e100),
        (b"1.500000e+003\r\n\r\n\x1a", 1500),
        (b"0x1.8p+1\n", 3),
        (b"10%\r99%\r2.5\n", 2.5),
        (b"\xff\xe9\n\x1b[32m2.5\x1b[0m\n", 2.5),
        *((b"", None), (b"1.#INF00\r\n", math.inf), (b"-Infinity", -math.inf)),
        *(
            ("2.5\r\n".encode(name), 2.5)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")
        ),
        *((text, math.nan) for text in (b"-nan(ind)", b"NaN", b"-1.#IND00", b"1.#QNAN", b"-nan")),
        *(
            (text.encode(), None)
            for text in (
                *("1,5", "1,234", "1 2", "1_000", "2024-101", "1.5-3", "12:30", "0x10", "****"),
                *("1.2.3", "1e", "50%", "1.#J", "\u0663", "(1.0,2.0)", "info"),
            )
        ),
        pytest.param(b"1" * 10**6, None, id="endless digits"),
        pytest.param(b"12" + b" " * 200_000 + b"34", None, id="a wide gap"),
        pytest.param(b"1234" + b"\n" * (2**17 - 2), 1234, id="astride two blocks"),
    ],
)
def test_numbers_as_programs_print_them(tmp_path, output, value):
    (tmp_path / "out").write_bytes(output)
    assert repr(parse_number("".join(last_lines(tmp_path / "out", 1)))) == repr(
        value if value is None else float(value)
    )


def test_much_output_takes_little_memory(tmp_path):
    script = "head -c 40000000 /dev/zero; echo; echo 2; yes '' | head -c 9000000"
    program = Program("loud", [["sh"], ["-c"], [script]], Space.of([0, 1]), tmp_path)
    tracemalloc.start()
    try:
        assert program(np.zeros(1)) == 2
        assert tracemalloc.get_traced_memory()[1] < 8_000_000
    finally:
        tracemalloc.stop()
