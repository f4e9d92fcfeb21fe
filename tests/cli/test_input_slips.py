"""Slips in arguments and problem files, and the limits on their size."""

import json

import pytest
import yaml

from tests.cli.test_own_problem import YAML, project

HEAD = "function: math:fsum\nbounds: [0, 1]\n"


def multiplying(reference, first="[1, 1]"):
    lines = [f"  - &a0 {first}"]
    lines += [f"  - &a{i + 1} {reference.replace('N', str(i))}" for i in range(15)]
    return HEAD + "args:\n" + "\n".join(lines)


@pytest.fixture
def own(cli, tmp_path):
    def run(text, *arguments, name="own.yaml", status=0):
        folder = tmp_path / "p" if (tmp_path / "p").exists() else project(tmp_path / "p")
        (folder / name).write_text(text, encoding="utf-8")
        return cli(f"problem={folder / name}", "seed=1", "maxfev=6", *arguments, status=status)

    return run


@pytest.mark.parametrize(
    "typed",
    [
        "x0=[ 1 , -2 ] problem.bounds=[(0, 2), ( -pi , 3)]",
        "x0 = [1, -2] problem.bounds= [[0,2], [-pi,3]]",
    ],
)
def test_a_list_that_the_shell_split(cli, typed):
    common = ["problem=sphere", "seed=1", "maxfev=4"]
    meant = cli("x0=[1,-2]", "problem.bounds=[[0,2],[-pi,3]]", *common)
    assert cli(*typed.split(), *common).rows() == meant.rows()


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        (["--seed", "1"], "type seed=1"),
        (["--seed=1"], "type seed=1"),
        (["-seed", "1"], "type seed=1"),
        (["--target", "-1"], "type target=-1"),
        (["--problem", "can.yaml"], "type problem=can.yaml"),
        (["--mu", "0.3"], "type algorithm.mu=0.3"),
        (["--dry-run"], "type dry_run=true"),
        (["--no-report"], "type report=false"),
        (["--multirn"], "Did you mean --multirun?"),
        (["--zzz"], "KEY=VALUE"),
        (["can.yaml"], "Did you mean problem=can.yaml?"),
        (["problem=model.py"], "problem.function="),
        (["algorithm.mu=0,3"], "decimal point (algorithm.mu=0.3); or add -m"),
        (["maxfev=1,000"], "maxfev=1000"),
        (["seed=1\u00a0runs=2"], "no-break space"),
        (["\u2013m"], "en dash"),
        (["target=\u22121"], "minus sign"),
        (["x0=[1,"], "must be a list"),
        (["x0=" + "[" * 5000 + "]" * 5000], "at most 20 levels"),
        (["+" + "a." * 5000 + "a=1"], "at most 20 levels"),
        (["x0=" + str([1] * 20_000)], "at most 2,000 values"),
        (["problem.name=" + "a" * 10**6], "at most 50,000 characters"),
        (["-m", "seed=range(1000000000)"], "at most 100,000 jobs"),
        (["-m", "seed=range(999)", "runs=range(1,999)"], "at most 100,000 jobs"),
        (["+a0=1", *(f"+a{i + 1}=" + f"${{a{i}}}" * 9 for i in range(12))], "1,000 interpolations"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_slip_gets_a_line(cli, typed, said):
    outcome = cli(*typed, status=1)
    assert said in outcome.err
    assert len(outcome.err.splitlines()) == 1
    assert len(outcome.err) < 400


def test_json_is_read_like_yaml(own):
    text = json.dumps(yaml.safe_load(YAML), indent="\t").replace("0.001", "1E-3")
    assert own(text, name="own.JSON").rows() == own(YAML).rows()
    assert "no comma after" in own('{"args": [1,]}', name="own.json", status=1).err
    assert "duplicate key" in own('{"args": 1, "args": 2}', name="own.json", status=1).err
    assert "20 levels" in own("[" * 5000 + "]" * 5000, name="own.json", status=1).err
    assert "YAML or JSON" in own("", name="own.toml", status=1).err


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (YAML.replace("args: ", "args:\u00a0"), "line 3 has a no-break space (U+00A0)"),
        (YAML.replace("args: ", "args\u202f: "), "line 3 has a narrow no-break space"),
        (YAML.replace("  rate", "\u00a0\u00a0rate"), "line 5 has a no-break space"),
        (YAML.replace("1, high", "1,\u200bhigh"), "line 6 has a zero width space"),
        (YAML.replace("args: ", "args\uff1a"), "line 3 has a fullwidth colon"),
        (YAML.replace("model.py:loss", "\u201cmodel.py:loss\u201d"), "line 2 has a left double"),
        (YAML.replace("low: 1,", "low: 1,5,"), "decimal points"),
        (YAML.replace("low: 1,", "low: 0, log: true,"), "log variable layers must be above 0"),
        (YAML + "log: true", "no separate integrality or log"),
        (multiplying("[*aN, *aN, *aN, *aN]"), "at most 100,000 values"),
        (multiplying("{<<: [*aN, *aN, *aN, *aN]}", "{a: 1}"), "at most 100,000 values"),
        (multiplying('"' + "${.N}" * 9 + '"', "a"), "at most 1,000 interpolations"),
        (multiplying(str(["${problem.args[N]}"] * 9)), "at most 1,000 interpolations"),
        (multiplying(str(["${oc.select:..N}"] * 9)), "at most 1,000 interpolations"),
        (HEAD + f"args: [&a {'a' * 90_000}{', *a' * 50}]", "at most 2,000,000 characters"),
        (HEAD + "#" * 2_000_000, "at most 2,000,000 bytes"),
        (HEAD + "args: " + "[" * 5000 + "]" * 5000, "at most 20 levels"),
        (HEAD + "name: " + "${" * 900 + "a" + "}" * 900, "at most 20 levels"),
        (HEAD + "args: &a [*a]", "*a lies within itself"),
        (HEAD + "args: [" + "9" * 5000 + "]", "cannot be read"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_file_gets_a_line(own, text, said):
    outcome = own(text, status=1)
    assert said in outcome.err
    assert len(outcome.err.splitlines()) == 1


def test_what_only_looks_suspect_is_read(own):
    text = YAML.replace("per second", "per:\u00a0second").replace("étude", "10\u00a0kg ${seed}")
    outcome = own(text.replace("[2]", "[&k 2]").replace("[0.001, 1]", "[*k, 010]"), "x0=[9,1]")
    assert outcome.json()["problem"] == "10\u00a0kg 1"
    assert max(float(row["rate"]) for row in outcome.rows()) > 8  # 010 is no octal number


def test_bulky_data_reaches_the_function_and_the_job_file(own, cli, tmp_path):
    (tmp_path / "total.py").write_text("def loss(x, scale, data):\n    return scale * sum(data)")
    text = f"function: total.py:loss\nbounds: [0, 1]\nargs: [1, {list(range(20_000))}]"
    outcome = own(text, "problem.args.0=2")
    assert outcome.json()["fun"] == 19_999 * 20_000
    assert outcome.json("job")["config"]["problem"]["args"] == [2, list(range(20_000))]


def test_log_variables(own, cli):
    named = own(YAML.replace("[0.001, 1]", "{low: 1e-6, high: 1, log: true}")).rows()
    keys = ["bounds=[[1e-6,1],[1,8]]", "integrality=[false,true]", "log=[true,false]", "args=[2]"]
    typed = cli(
        *(f"problem.{k}" for k in ["function=p/model.py:loss", *keys]), "seed=1", "maxfev=6"
    )
    assert [row["rate"] for row in named] == [row["x[0]"] for row in typed.rows()]
    assert min(float(row["rate"]) for row in named) < 1e-3
