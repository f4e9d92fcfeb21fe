"""Programs that read input files and print named outputs."""

import math
import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest

from hgqga.cli.problem import build_problem, problem_keys
from hgqga.evaluation.failures import ProgramFailed
from hgqga.evaluation.program import Template, named_outputs

VARIABLES = "variables: {rate: [0, 1], n: {low: 1, high: 8, integer: true}}"
POINT = np.array([0.25, 3])
# As ngspice 39 prints them.
NGSPICE = """
Doing analysis at TEMP = 27.000000 and TNOM = 27.000000
No. of Data Rows : 501
peak                =  -1.714492e-04 at=  1.000000e+01
a_very_long_measurement_name_here=  1.587775e+03
 meas ac nope when vdb(out)=30 failed!
cost = 9.996571e-01
v(out)[3] = 9.999547e-01,-6.73225e-03
rise                =  2.197202e-04 targ=  2.302579e-04 trig=  1.053772e-05
i(v1) = 0.000000e+00
cost2               =   failed
Total elapsed time (seconds) = 0.010
Stack = 0 bytes.
"""


@pytest.fixture
def home(tmp_path):
    (tmp_path / "my models" / "in").mkdir(parents=True)
    return tmp_path / "my models"


@pytest.fixture
def problem(home):
    """Writes a problem file, with the script `sim.sh` and the template `in/deck`."""

    def write(keys, script="echo 1", deck="{{ rate }} {{ n }}", variables=VARIABLES):
        (home / "sim.sh").write_text(f"#!/bin/sh\n{script}\n")
        (home / "sim.sh").chmod(0o755)
        (home / "in" / "deck").write_text(deck)
        (home / "p.yaml").write_text(f"{keys}\n{variables}\n", encoding="utf-8")
        return home / "p.yaml"

    return write


def program(path):
    return build_problem(problem_keys(path)).function


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("{{ rate }} {{n}} {{ kind }}", "0.30000000000000004 3 <4.7µ & {{ n }}>"),
        ("{{ 3e-61 }} {{ -1e-60 }} {{ 4.7e-9 }}\n", "3e-61 -1e-60 0.0000000047\n"),
        ('{{ n + 1 }} {{ "%8.2e" | format(rate) }} {{ n > 2 }}', "4 3.00e-01 true"),
        ("{% for i in range(n) %}{{ i }}{% endfor %}\n\n", "012\n\n"),
        ("{r} {#a} ${#b} ${c} { {{ n }} } #}", "{r} {#a} ${#b} ${c} { 3 } #}"),
        ("é\r\n{{\r\n n }}\n\r\f\r\n", "é\r\n3\n\r\f\r\n"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_only_the_values_change_in_a_template(tmp_path, text, filled, encoding):
    (tmp_path / "deck").write_bytes(f"°{text}".encode(encoding))
    values = {"rate": 0.1 + 0.2, "n": 3, "kind": "<4.7µ & {{ n }}>"}
    Template.read(tmp_path / "deck", Path("out")).write(values, tmp_path)
    assert (tmp_path / "out").read_bytes() == f"°{filled}".encode(encoding)


@pytest.mark.parametrize(
    "keys",
    [
        'command: ./sim.sh\ncwd: "{folder}"\ntemplates: [in/deck]',
        "command: sh -e sim.sh\ncwd: {folder}\ntemplates: in/deck",
        'command: ./sim.sh\ncwd: "{folder}"\ntemplates: [in/deck, sim.sh]',
        "command: sh sim.sh {folder}\ntemplates: [in/deck]",
        "command: sh sim.sh {folder}\ntemplates: [in/deck, ./sim.sh]",
        "command: cat in/deck\ntemplates: [in/deck]",
        "command: cat {folder}/deck\ncwd: in\ntemplates: [in/deck]",
    ],
)
def test_a_program_finds_its_script_and_the_filled_template(problem, keys):
    path = problem(keys, 'cd "${1:-.}"; cat in/deck', "{{ rate + n }}")
    with warnings.catch_warnings(action="error"):
        assert program(path)(POINT) == 3.25


def test_a_variable_that_nothing_uses_gets_a_warning(problem):
    with pytest.warns(UserWarning, match=re.escape("no {n}, and no template has {{ n }}")):
        program(problem("command: cat in/deck\ntemplates: [in/deck]", deck="{{ rate }} {n}"))


@pytest.mark.parametrize(
    ("keys", "deck", "said"),
    [
        ("", "{% if n > 5 %}{{ rat }}{% endif %}", "Did you mean 'rate'"),
        ("", "\r\n{{{ rate }}}", "in/deck, line 2 is not valid Jinja"),
        ("", "{{ rate | nice }}", "No filter named 'nice'"),
        ("", "{{ rate.__class__ }}", "unsafe"),
        ("", "{% include 'sim.sh' %}", "cannot be filled"),
        ("exit_codes: [ok]", "{{ rate, n }}", "an exit code must be a whole number"),
        ("value: [a, b]", "", "the name of an output"),
        ("limits: [0, 1]", "", "must map each output"),
        ("limits: {stress: [0,5, 1]}", "", "decimal points"),
        ("limits: {stress: {max: 1}}", "", "one of low, high"),
        ("cwd: '{folder}/in'", "", "must be {folder} or"),
    ],
)
def test_bad_keys_and_templates_make_no_problem(problem, keys, deck, said):
    with pytest.raises((ValueError, TypeError), match=re.escape(said)):
        program(problem(f"command: cat in/deck\ntemplates: [in/deck]\n{keys}", deck=deck))


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ("command: ./sim.sh\ntemplates: [in/deck]", "would never find its templates"),
        ("command: ./sim.sh\ntemplates: [deck]", "deck is none"),
        ("command: in/deck\ntemplates: [in/deck]", "chmod +x"),
        ("function: math:fsum\ntemplates: [in/deck]", "is for a command"),
    ],
)
def test_templates_that_cannot_serve(problem, keys, said):
    with pytest.raises(ValueError, match=re.escape(said)):
        program(problem(keys))


def read(tmp_path, output, *asked):
    (tmp_path / "out").write_bytes(output if isinstance(output, bytes) else output.encode())
    return named_outputs(tmp_path / "out", asked, ignored=["rate"])


def test_outputs_as_ngspice_prints_them(tmp_path):
    asked, others = read(tmp_path, NGSPICE, "Cost", "rise", "cost2", "nope")
    assert asked == {"Cost": 0.9996571, "rise": 2.197202e-04, "cost2": None}
    long_name = "a_very_long_measurement_name_here"
    assert others == {"peak": -1.714492e-04, long_name: 1587.775, "i(v1)": 0}


@pytest.mark.parametrize(
    ("output", "value"),
    [
        ("T = 1\nT=2\nt = 3\nmean T = 4\nTT = 5", 2),
        ("T = 1\nT = failed", None),
        ("  T = 1.5D+02 MPa\r\n", 150),
        ("T = 1\rT = 2, step = 9\r", 2),
        ("\x1b[1mT\x1b[0m = -inf;", -math.inf),
        ("T = 2\r\n".encode("utf-16"), 2),
        *((f"T = {text}", None) for text in ("1,5", "1, 5", "1 234", "1 - 2", "4.7k", "", "= 1")),
        pytest.param("T = 1\n" + " " * 2**16 + "T = 2", 1, id="the rest of a long line"),
    ],
)
def test_a_named_output(tmp_path, output, value):
    assert read(tmp_path, output, "T")[0] == {"T": value}


def test_a_chatty_program_takes_little_memory_and_keeps_what_is_asked_for(problem):
    script = "echo cost = 2; head -c 20000000 /dev/zero; echo; seq -f 'r%g = 1' 9999; echo mass = 3"
    chatty = program(
        problem("command: ./sim.sh {rate} {n}\nvalue: cost\nlimits: {mass: [0, 9]}", script)
    )
    tracemalloc.start()
    try:
        with pytest.warns(UserWarning, match="over 20 further outputs"):
            assert chatty(POINT) == {"fun": 2, "mass": 3}
        assert tracemalloc.get_traced_memory()[1] < 2_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("keys", "returned"),
    [
        ("", 7),
        ("value: cost", {"fun": 2, "mass": 3}),
        ("limits: {mass: [0, 9]}", {"fun": 7, "cost": 2, "mass": 3}),
        ("value: cost\nlimits: {cost: [0, 9]}", {"fun": 2, "cost": 2, "mass": 3}),
    ],
)
def test_which_outputs_are_kept(problem, keys, returned):
    script = "echo rate = $1; echo cost = 2; echo mass = 3; echo fun = 4; echo 7; exit 1"
    keys += "\ncommand: ./sim.sh {rate} {n}\nexit_codes: [0, 1]"
    assert program(problem(keys, script))(POINT) == returned


@pytest.mark.parametrize(
    ("keys", "script", "said"),
    [
        ("value: cost", "echo Cost = 2; seq 9", ['no line "cost = NUMBER"', "Cost = 2", "8 | 9"]),
        ("limits: {mass: [0, 9]}", "echo no mesh >&2; echo 1", ['"mass = NUMBER"', "no mesh"]),
        ("value: cost", "echo cost = 2; exit 1", ["exit status 1", "exit_codes"]),
        ("exit_codes: 1", "echo 2", ["exit status 0"]),
        ("", "echo cost = 2", ["value: cost"]),
        ("templates: [in/deck]", "", ["in/deck cannot be filled", "by zero"]),
    ],
)
def test_a_failure_shows_what_was_printed(problem, keys, script, said):
    path = problem(
        f"{keys}\ncommand: ./sim.sh {{rate}} {{n}} {{folder}}", script, "{{ 1 / (n - 3) }}"
    )
    with pytest.raises(ProgramFailed) as failure:
        program(path)(POINT)
    assert all(words in str(failure.value) for words in said), failure.value


def test_a_text_choice_stays_one_argument(cli, problem):
    texts = ["a b", "-x", "$(touch no); *", "{n} {{", 'it\'s "so"', "${seed}", "???", "", "\\${x}"]
    choices = ", ".join("'{}'".format(text.replace("'", "''")) for text in texts)
    path = problem(
        "command: ./sim.sh {kind} --as={kind}",
        'printf "%s\\n" "$@" 1',
        variables=f"variables: {{kind: {{choices: [{choices}]}}}}",
    )
    outcome = cli(f"problem={path}", "algorithm=adaptive", "maxfev=9", "seed=1", "workers=2")
    got = {path.read_text() for path in outcome.folder.glob("evaluations/*.out")}
    assert got == {f"{text}\n--as={text}\n1\n" for text in texts}


def test_resuming_notices_a_mended_template_and_follows_a_move(cli, problem, home):
    keys = "command: sh sim.sh\ntemplates: [in/deck]\nvalue: cost"
    path = problem(keys, "cat in/deck", "cots = {{ rate + n }}")
    stopped = cli(f"problem={path}", "problem.cwd={folder}", "maxfev=2", status=1)
    problem(keys, "cat in/deck; exit 1", "cost = {{ rate + n }}")
    assert "deck has changed" in cli(f"resume={stopped.folder}", "problem.exit_codes=1").err
    moved = home.rename(home.with_name("moved"))
    assert not cli(f"resume={stopped.folder}", "maxfev=4", f"problem.cwd={moved}").err
    values = [float(row["fun"]) - float(row["rate"]) - float(row["n"]) for row in stopped.rows()]
    assert values == pytest.approx([0] * 4)
