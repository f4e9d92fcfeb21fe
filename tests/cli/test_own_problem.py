import html
import json

import pytest

MODEL = """
from helper import CENTRE
def loss(x, scale=1):
    return scale * ((x[0] - CENTRE) ** 2 + abs(x[1] - 3))
"""
YAML = """\
name: étude
function: model.py:loss
args: [2]
variables:
  rate: [0.001, 1]  # per second
  layers: {low: 1, high: 8, integer: true}
"""


def project(folder, centre=0.25, text=YAML):
    folder.mkdir()
    (folder / "model.py").write_text(MODEL)
    (folder / "helper.py").write_text(f"CENTRE = {centre}")
    (folder / "own.yaml").write_bytes(text.encode() if isinstance(text, str) else text)
    return folder


@pytest.fixture
def home(tmp_path):
    return project(tmp_path / "mes modèles (v2)")


@pytest.mark.parametrize("algorithm", ["hgqga", "hqga", "adaptive"])
def test_named_variables_reach_the_output(cli, home, algorithm):
    outcome = cli(f"problem={home}/own.yaml", f"algorithm={algorithm}", "seed=1")
    assert "étude" in outcome.out
    assert ", layers = 3" in outcome.out
    assert outcome.json()["variables"] == ["rate", "layers"]
    for row in outcome.rows():
        rate, layers = float(row["rate"]), float(row["layers"])
        assert layers.is_integer()
        assert float(row["fun"]) == pytest.approx(2 * ((rate - 0.25) ** 2 + abs(layers - 3)))


def test_every_way_to_name_it_gives_the_same_run(cli, home, monkeypatch):
    def values(*arguments):
        return [row["fun"] for row in cli(*arguments, "seed=1").rows()]

    expected = values(f"problem={home.name}/own.yaml")
    inline = [
        "problem.bounds=[[1e-3,1],[1,8]]",
        "problem.integrality=[false,true]",
        "problem.args=[2]",
    ]
    assert (
        values("problem=custom", f"problem.function={home.name}/model.py:loss", *inline) == expected
    )
    assert values(f"problem={home}/own.yaml", "workers=2") == expected
    assert values("--config-dir", str(home), "problem=own") == expected
    monkeypatch.chdir(home)
    assert values("problem=own") == expected
    assert values("problem.function=model:loss", *inline) == expected


@pytest.mark.parametrize(
    "saved",
    [
        YAML.encode("utf-8-sig"),
        YAML.encode("utf-16"),
        YAML.encode("cp1252"),
        YAML.replace("\n", "\r\n"),
        YAML.replace("0.001", "1e-3"),
        YAML.replace("0.001", ".1E-2"),
        YAML.replace("0.001", "'0.001'"),
        "---\ndefaults: [custom]\n" + YAML,
    ],
)
def test_a_file_as_people_save_it(cli, home, tmp_path, saved):
    other = project(tmp_path / "other", text=saved)
    clean, outcome = (
        cli(f"problem={folder}/own.yaml", "seed=1", "maxfev=12") for folder in (home, other)
    )
    assert outcome.rows() == clean.rows()
    assert outcome.json()["problem"] == "étude"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (YAML.replace("  rate", "\trate"), "line 5 is not valid YAML"),
        (YAML.replace("layers", "rate"), "duplicate key rate"),
        (YAML.replace("variables", "varaibles"), "Did you mean 'variables'"),
        (YAML.replace("integer", "int"), "a key of variable layers"),
        (YAML.replace("[0.001, 1]", "[0,001, 1]"), "variable rate must be a (low, high) pair"),
        (YAML.replace("[0.001, 1]", "[2, 1]"), "variable rate must not be above"),
        (YAML.replace("rate", "on"), "put it in quotes"),
        (YAML + "bounds: [0, 1]", "got both"),
        ("- 1", "must hold keys"),
        ("3", "own.yaml"),
        ("", "needs a function"),
    ],
)
def test_a_bad_file_names_the_cause(cli, tmp_path, text, said):
    outcome = cli(f"problem={project(tmp_path / 'bad', text=text)}/own.yaml", status=1)
    assert said in outcome.err
    assert len(outcome.err.splitlines()) == 1


def test_two_problems_with_neighbours_of_one_name(cli, home, tmp_path):
    project(tmp_path / "b", centre=0.75, text=YAML.replace("étude", "b"))
    outcome = cli("-m", f"problem={home}/own.yaml,b/own.yaml", "algorithm=adaptive", "seed=1")
    rates = [json.loads(row["x"])[0] for row in outcome.rows("sweep")]
    assert rates == pytest.approx([0.25, 0.75], abs=0.01)


def test_an_error_in_the_model_gives_its_place(cli, home):
    (home / "model.py").write_text("def loss(x, scale):\n    return 1 / 0\n")
    outcome = cli(f"problem={home}/own.yaml", status=1)
    assert "loss raised ZeroDivisionError: division by zero (model.py, line 2) for x" in outcome.err
    assert "Traceback" not in outcome.err
    assert "Traceback" in (outcome.folder / "hgqga.log").read_text()


def test_a_crash_in_the_model_can_be_skipped_on_resuming(cli, home):
    model = "import os\ndef loss(x, scale):\n    return os._exit(5) if x[1] == 7 else x[0]\n"
    (home / "model.py").write_text(model)
    stopped = cli(f"problem={home}/own.yaml", "x0=[1,7]", "maxfev=3", "timeout=600", status=1)
    assert "a worker ended with exit status 5 for rate = 1, layers = 7" in stopped.err
    resumed = cli(f"resume={stopped.folder}", "timeout=null", "on_error=skip")
    assert "Evaluation 1 failed at rate = 1, layers = 7" in resumed.err
    assert stopped.json()["success"]


def test_nan_everywhere_fails_but_writes_its_files(cli, home):
    (home / "model.py").write_text("def loss(x, scale):\n    return float('nan')\n")
    outcome = cli(f"problem={home}/own.yaml", "report=true", status=1)
    assert outcome.err == "Error: Every value of the objective was NaN.\n"
    assert (outcome.json()["success"], outcome.json()["fun"]) == (False, "nan")


def test_maximising(cli, home):
    outcome = cli(f"problem={home}/own.yaml", "problem.maximize=true", "seed=1")
    assert outcome.json()["fun"] == max(float(row["fun"]) for row in outcome.rows())


@pytest.mark.parametrize("name", ["<b>x</b>", "=1+1", "@x $y^$ {{7*7}} ../z"])
@pytest.mark.parametrize("task", [["runs=2"], ["task=tune", "runs=1", "maxfev=3"]])
def test_users_text_stays_text(cli, home, name, task):
    (home / "own.yaml").write_text(YAML.replace("rate", f"'{name}'"), encoding="utf-8")
    outcome = cli(f"problem={home}/own.yaml", f"problem.name={name}", *task, "report=true")
    page = (outcome.folder / "report.html").read_text(encoding="utf-8")
    assert html.escape(name) in page
    assert "<b>" not in page
    assert outcome.rows("runs")[0]["problem"] == (name if name[0] == "<" else f"'{name}")
    if task == ["runs=2"]:
        assert not any(column.startswith(("=", "@")) for column in outcome.rows()[0])
