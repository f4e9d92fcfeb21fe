"""Sweeps through the command: launchers, the table, the report and resuming."""

import base64
import html
import re
import shlex
import shutil
import statistics
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import pytest
from hydra.experimental.callback import Callback

MODEL = """
import os
from helper import CENTRE
def loss(x, mood):
    if mood == "cross" and not os.path.exists("mended"):
        raise RuntimeError("not today")
    return (x[0] - CENTRE) ** 2 + (mood == "gloomy")
"""


@pytest.fixture
def sweep(tmp_path):
    folder = tmp_path / "mes modèles"
    folder.mkdir()
    (folder / "model.py").write_text(MODEL)
    (folder / "helper.py").write_text("CENTRE = 0.3")
    function = f"problem.function={folder.name}/model.py:loss"
    return ["-m", function, "problem.bounds=[0,1]", "seed=1"]


def test_a_failed_job_loses_no_other_under_any_launcher_and_resumes(cli, sweep, tmp_path):
    sweep = [*sweep, "problem.args=cross,calm,gloomy"]
    basic = cli(*sweep, status=1)
    assert [row["status"] for row in basic.rows("sweep")] == ["failed", "done", "done"]
    assert "Job 0: loss raised RuntimeError: not today" in basic.out
    table = basic.out.partition("Sweep\n")[2].partition("Output")[0]
    for launcher in "joblib", "submitit_local":
        other = cli(*sweep, f"hydra/launcher={launcher}", status=1)
        assert table in other.out, launcher
        for job in 1, 2:
            assert other.rows(f"{job}/history") == basic.rows(f"{job}/history"), launcher

    (tmp_path / "mended").touch()
    cross, calm, _ = cli(f"resume={basic.folder}", folder=basic.folder).rows("sweep")
    assert cross["fun"] == calm["fun"]


def test_the_table_names_what_was_swept(cli):
    outcome = cli("-m", "problem=F1,f2", "algorithm.delta=π/8,pi/16", "seed=1")
    rows = outcome.rows("sweep")
    assert [(row["problem"], row["algorithm.delta"]) for row in rows] == [
        *(("f1", "π/8"), ("f1", "pi/16"), ("f2", "π/8"), ("f2", "pi/16"))
    ]
    assert [float(row["fun"]) for row in rows] == [
        outcome.json(f"{i}/result")["fun"] for i in range(4)
    ]


class Returned(Callback):
    def on_job_end(self, config, job_return, **_):
        print(f"Hydra got {job_return.return_value!r}.")


def test_the_best_value_goes_to_hydra(cli):
    outcome = cli("-m", f"+hydra.callbacks.spy._target_={__name__}.Returned", "runs=3")
    assert f"Hydra got {outcome.json('0/result')['fun']!r}." in outcome.out


def test_the_slurm_config_composes(cli):
    out = cli("hydra/launcher=slurm", "hydra.launcher.partition=short", "--cfg", "hydra").out
    assert "submitit_launcher.SlurmLauncher" in out
    assert "partition: short" in out


def report(cli, outcome):
    """The sweep's own report, drawn without those of its jobs, and the kinds of its figures."""
    cli(f"resume={outcome.folder}", "report=true", status=outcome.status)
    page = (outcome.folder / "report.html").read_text(encoding="utf-8")
    return page, sorted(path.stem for path in outcome.folder.glob("figures/*.svg"))


def figure_texts(page):
    """The texts in the page's figures, which matplotlib leaves as comments."""
    svg = "".join(base64.b64decode(data).decode() for data in re.findall(r"base64,([^\"]+)", page))
    return [html.unescape(text) for text in re.findall(r"<!-- (.*?) -->", svg)]


def test_a_number_gets_statistics_a_curve_and_a_best_setting(cli):
    swept = cli("-m", "problem=sphere", "algorithm.iterations=7,0", "runs=60", "seed=1")
    assert not (swept.folder / "report.html").exists()
    rows = swept.rows("sweep")
    assert ",".join(rows[0]).startswith(
        "job,problem,algorithm,backend,algorithm.iterations,status,seed,fun,mean,nfev,x,folder,"
    )
    for row in rows:
        values = [float(run["fun"]) for run in swept.rows(f"{row['job']}/runs")]
        expected = [f(values) for f in (statistics.mean, statistics.median, statistics.stdev)]
        assert [float(row[k]) for k in ("mean", "median", "spread")] == pytest.approx(expected)
    assert "Best setting: algorithm.iterations=7\nIts lead: significant" in swept.out
    page, figures = report(cli, swept)
    assert figures == ["01-curve-sphere"]
    assert "<dd>algorithm.iterations=7</dd>" in page
    assert "within chance" not in page


def test_angles_are_numbers_and_each_problem_has_a_panel_and_a_direction(cli):
    angles = "algorithm.delta=pi/4,0.1,3*pi/8"
    swept = cli("-m", "problem=f1,onemax", angles, "algorithm.levels=1", "runs=9", "seed=1")
    page, figures = report(cli, swept)
    assert figures == ["01-curve-f1", "02-curve-onemax"]
    assert [text for text in figure_texts(page) if "π" in text][:2] == ["π/4", "3π/8"]
    for problem, best in ("f1", min), ("onemax", max):
        rows = [row for row in swept.rows("sweep") if row["problem"] == problem]
        delta = best(rows, key=lambda row: float(row["mean"]))["algorithm.delta"]
        (line,) = re.findall(rf"^{problem} +(\S+) ", swept.out, re.MULTILINE)
        assert shlex.split(line) == [f"algorithm.delta={delta}"]


@pytest.mark.parametrize(
    ("swept", "figures"),
    [
        ("seed=1,2", ["01-boxes-f1"]),
        ("algorithm.mu=0.1,0.2 algorithm.elitism=pure,deterministic", ["01-heat-map-f1"]),
        ("algorithm.mu=0.1,0.2 cache=true,false maxfev=3,6", ["01-boxes-f1", "01-keys-f1"]),
    ],
)
def test_the_plot_suits_the_keys(cli, swept, figures):
    outcome = cli("-m", "problem=f1", "runs=3", "history=false", *swept.split())
    assert report(cli, outcome)[1] == figures
    assert ("Best setting" in outcome.out) == ("seed" not in swept)


def test_equal_settings_tie_and_jobs_are_linked_by_any_name(cli, sweep):
    moods = "problem.args='<b>$x',cross,calm"
    subdir = "hydra.sweep.subdir='job #${hydra.job.num}'"
    swept = cli(*sweep, moods, "maxfev=3", "runs=2", subdir, status=1)
    assert "Best setting" in swept.out
    page, figures = report(cli, swept)
    assert figures == ["01-boxes-loss"]
    assert "a tie with problem.args=calm" in page
    assert "<b>" not in page
    assert "problem.args=<b>$x" in figure_texts(page)
    assert "not today" in page
    links = [unquote(link) for link in re.findall(r'href="([^"]+)"', page)]
    assert links[:3] == ["job #0/result.json", "job #1/hgqga.log", "job #2/result.json"]


def test_a_study_shows_its_headline(cli):
    swept = cli("-m", "task=tune", "problem=f1", "runs=1", "maxfev=3,6", "seed=1")
    for row in swept.rows("sweep"):
        runs = swept.rows(f"{row['job']}/runs")
        assert float(row["mean"]) == min(float(run["fun"]) for run in runs)
        assert row["winner"] in swept.out
    assert report(cli, swept)[1][0] == "study-01-curve-tune--mean"


def test_config_files_appear_under_their_own_names(cli):
    Path("own/algorithm").mkdir(parents=True)
    for name, levels in ("deep", 2), ("shallow", 1):
        Path(f"own/algorithm/{name}.yaml").write_text(f"defaults: [hgqga]\nlevels: {levels}")
    rows = cli("-m", "--config-dir=own", "algorithm=deep,shallow", "problem=f1").rows("sweep")
    assert [(row["algorithm"], row["nfev"]) for row in rows] == [("deep", "48"), ("shallow", "24")]


@pytest.mark.parametrize(
    "typed",
    [
        ["+hydra.sweeper.params.problem=files/a.yaml,files/b.yaml"],
        ["--config-dir=own", "experiment=both"],
    ],
)
def test_problem_files_work_in_the_sweepers_params(cli, typed):
    Path("own/experiment").mkdir(parents=True)
    params = "hydra: {sweeper: {params: {problem: 'files/a.yaml, files/b.yaml'}}}"
    Path("own/experiment/both.yaml").write_text(f"# @package _global_\n{params}")
    Path("files").mkdir()
    for name in "ab":
        Path(f"files/{name}.yaml").write_text("name: same\nfunction: math:fsum\nbounds: [0, 1]")
    rows = cli("-m", *typed).rows("sweep")
    assert [(row["problem"], row["nfev"]) for row in rows] == [
        *(("files/a.yaml", "72"), ("files/b.yaml", "72"))
    ]


STOPPING = """
import os, signal
def loss(x, name):
    with open(f"calls-{name}", "a+") as calls:
        calls.write(".")
        number = calls.tell()
    if (name, number) == ("b", 5):
        if "STOP_WITH" not in os.environ:
            raise KeyboardInterrupt
        os.kill(os.getpid(), int(os.environ["STOP_WITH"]))
    return x[0]
"""


@pytest.fixture
def stopping(cli):
    Path("model.py").write_text(STOPPING)
    return ["-m", "problem.function=model.py:loss", "problem.bounds=[0,1]", "maxfev=9"]


def calls(names):
    return [len(Path(f"calls-{name}").read_text()) for name in names]


@pytest.mark.parametrize("launcher", [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]])
def test_resuming_runs_the_jobs_that_never_began(cli, stopping, launcher):
    stopped = cli(*stopping, "problem.args=a,b,c", status=130)
    assert [row["status"] for row in stopped.rows("sweep")] == ["done", "unfinished", "not started"]
    assert stopped.err.endswith(f"To go on: hgqga resume={stopped.folder}\n")
    moved = stopped.folder.rename("moved, once").absolute()
    resumed = cli(f"resume={moved}", *launcher, folder=moved)
    assert [row["status"] for row in resumed.rows("sweep")] == ["done"] * 3
    assert calls("abc") == [9, 10, 9]
    assert ("Joblib" in resumed.out) == bool(launcher)


@pytest.mark.parametrize(("signal", "statuses"), [(12, ["done"] * 2), (9, ["failed", "done"])])
def test_a_signal_under_submitit_is_no_fault_of_the_function(
    cli, stopping, monkeypatch, signal, statuses
):
    monkeypatch.setenv("STOP_WITH", str(signal))
    launched = [*stopping, "problem.args=b,c", "hydra/launcher=submitit_local"]
    swept = cli(*launched, status=int("failed" in statuses))
    assert [row["status"] for row in swept.rows("sweep")] == statuses
    assert "raised" not in swept.out
    cli(f"resume={swept.folder}")
    assert calls("bc") == [10, 9]


def test_a_sweep_of_format_1_gets_back_a_job_that_never_began(cli, tmp_path):
    stored = Path(__file__).parents[1] / "stored" / "v1" / "jobs"
    folder = shutil.copytree(stored / "sweep_stopped", tmp_path / "old")
    shutil.rmtree(folder / "1")
    resumed = cli(f"resume={folder}", folder=folder)
    for old, new in zip(
        resumed._replace(folder=stored / "sweep").rows("sweep"), resumed.rows("sweep"), strict=True
    ):
        del old["folder"]
        assert list(old.items()) == list(new.items())[: len(old)]


def test_a_folder_takes_the_same_sweep_with_more_budget_and_no_other(cli, stopping):
    first = cli(*stopping, "problem.args=a,c")
    before = (first.folder / "sweep.json").read_bytes()
    for other in "problem.args=a,d", "maxfev=6":
        cli(*stopping, "problem.args=a,c", other, folder=first.folder, status=1)
    assert (first.folder / "sweep.json").read_bytes() == before
    cli(*stopping, "problem.args=a,c", "maxfev=12", folder=first.folder)
    assert calls("ac") == [12, 12]
    resumed = cli(f"resume={first.folder}", "maxfev=15", folder=first.folder)
    assert [row["nfev"] for row in resumed.rows("sweep")] == ["15", "15"]
    assert calls("ac") == [15, 15]


def test_the_table_keeps_negative_numbers_and_a_seed_from_hydras_job_number(cli):
    swept = cli("-m", "problem=f1", "target=-1.5,-9", "seed=${hydra:job.num}", "maxfev=3")
    rows = swept.rows("sweep")
    assert [(row["target"], row["seed"]) for row in rows] == [("-1.5", "0"), ("-9", "1")]


PLUGIN = """
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.plugins.sweeper import Sweeper
class Doubling(Sweeper):
    def setup(self, *, hydra_context, task_function, config):
        plugins = Plugins.instance()
        self.launcher = plugins.instantiate_launcher(hydra_context, task_function, config)
    def sweep(self, arguments):
        for number, maxfev in enumerate([3, 6]):
            (returned,) = self.launcher.launch([[*arguments, f"maxfev={maxfev}"]], number)
            print("The plugin got", returned.return_value)
node = {"_target_": "hydra_plugins.doubling.Doubling"}
ConfigStore.instance().store("doubling", node, "hydra/sweeper")
"""


def test_a_sweeper_plugins_jobs_are_summed_up_and_resume(cli, tmp_path):
    Path("hydra_plugins").mkdir()
    Path("hydra_plugins/doubling.py").write_text(PLUGIN)
    sweep = ["-m", "hydra/sweeper=doubling", "problem=f1", "report=false", "hydra.sweep.dir=there"]
    out = subprocess.check_output([sys.executable, "-m", "hgqga", *sweep], text=True)
    rows = cli("resume=there", folder=tmp_path / "there").rows("sweep")
    assert [row["maxfev"] for row in rows] == ["3", "6"]
    assert all(f"The plugin got {row['fun']}" in out for row in rows)
