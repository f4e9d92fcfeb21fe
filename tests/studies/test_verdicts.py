"""Verdicts that are easy to get wrong, through the command."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from hgqga.cli import conf
from hgqga.studies.plan import PAPER_GRID
from tests.stored.write_v2 import FILES

MINE = """
import numpy as np
import hgqga
from hgqga.algorithms.base import Estimate

rng = np.random.default_rng(1)

def bowl(x, noise=0.0):
    with open("calls", "a") as file:
        file.write("." * x.shape[1])
    return 10 * (x[0] - 0.3) ** 2 + noise * rng.normal(size=x.shape[1])

def cliff(x):
    return np.where(x[0] < 0.7, x[0], np.nan)

class Near(hgqga.Algorithm):
    '''Guesses within `mu` of the bowl's minimum. If `noisy`, it reports an honest mean.'''
    mu: float = 0.0
    twin: int = 0
    noisy: bool = False

    def search_many(self, run):
        away = run.rng.uniform(-1, 1, (run.count, 30, 2))[..., [self.twin]]
        yield run.point(0.3 + self.mu * away)

    @property
    def expects_noise(self):
        return self.noisy

    def estimate(self, domain, points, values):
        return Estimate(points.mean(axis=0), values.mean(), 0.05)
"""
BOWL = "problem.function=mine.py:bowl", "problem.bounds=[[0,1]]", "problem.vectorized=true"
NOISY = *BOWL, "problem.args=[0.3]", "maxfev=30", "runs=20", "seed=1"
NEAR = "algorithm=mine.py:Near"


@pytest.fixture(autouse=True)
def _mine(tmp_path):
    (tmp_path / "mine.py").write_text(MINE)


def calls():
    return len(Path("calls").read_text())


def column(rows, name, **where):
    return [float(row[name]) for row in rows if where.items() <= row.items()]


def test_under_noise_a_lucky_draw_does_not_beat_an_honest_estimate(cli):
    outcome = cli("task=compare", NEAR, "algorithm.noisy=true", "task.rivals=[random]", *NOISY)
    rows, summary = outcome.rows("runs"), outcome.json("summary")
    assert np.mean(column(rows, "fun", algorithm="random")) < -0.1  # below the true minimum
    judged = [column(rows, "rechecked", algorithm=label) for label in ("Near", "random")]
    assert summary["problems"]["bowl"]["random"]["mean"] == pytest.approx(np.mean(judged[1]))
    assert (summary["overall"]["random"]["wins"], summary["winners"]["bowl"]["winner"]) == (1, None)
    p_values = summary["overall"]["random"], summary["problems"]["bowl"]["random"]
    assert [own["p_value"] for own in p_values] == [stats.mannwhitneyu(*judged).pvalue] * 2
    assert calls() == 2 * 20 * (30 + 10)
    again = cli(f"resume={outcome.folder}", folder=outcome.folder)
    assert (again.rows("runs"), calls()) == (rows, 2 * 20 * (30 + 10))
    assert not (outcome.folder / "ecdf.csv").exists()


def test_tuning_a_noisy_problem(cli):
    job = "task=tune", NEAR, "task.grid.noisy=[true,false]", *NOISY
    lucky = cli(*job, "task.rechecks=0").json("summary")["problems"]["bowl"]
    assert (lucky["winner"], lucky["significant"]) == ("noisy=false", True)
    for more in job, ("task=tune", NEAR, "task.grid.twin=[0,1]", "problem.noisy=true", *NOISY):
        found = cli(*more).json("summary")["problems"]["bowl"]
        assert [own["mean"] for own in found["settings"].values()] == pytest.approx(
            [0, 0], abs=0.07
        )
        assert not found["significant"]


def test_a_sweep_with_a_noisy_setting(cli):
    job = "-m", NEAR, "algorithm.noisy=true,false", *NOISY
    swept = cli(*job)
    assert "Its lead: within chance" in swept.out
    assert column(swept.rows("sweep"), "mean") == pytest.approx([0, 0], abs=0.07)
    unjudged = cli(*job, "task.rechecks=0")
    assert "No best setting" in unjudged.out
    before = calls()
    mended = cli(f"resume={unjudged.folder}", "task.rechecks=5", folder=unjudged.folder)
    assert "Its lead: within chance" in mended.out
    assert calls() - before == 2 * 20 * 5


def test_one_noisy_job_spends_no_more_than_its_budget(cli):
    cli(NEAR, "algorithm.noisy=true", *NOISY)
    assert calls() == 20 * 30


def test_a_seeded_sweep_over_copies_of_a_problem(cli):
    job = "-m", NEAR, "algorithm.mu=0.2", "algorithm.twin=0,1", *BOWL, "runs=20", "seed=3"
    one, many = (cli(*job, f"problem.name={names}").out for names in ("a", "a,b"))
    (lead,) = {line for out in (one, many) for line in out.splitlines() if "Its lead" in line}
    assert "within chance" in lead
    assert "Best setting over 2 problems" in many


def test_unequal_budgets_stand_beside_the_verdict(cli):
    assert "made up to 144 evaluations a run, and algorithm.levels=1 up to 24" in (
        cli("-m", "problem=f1", "algorithm.levels=1,6", "runs=30", "seed=1").out
    )
    tuned = cli("task=tune", "problem=f1", "algorithm=random", "task.grid.evaluations=[5,50]")
    assert "The budgets are unequal" in " ".join(tuned.out.split())


def test_two_that_reach_the_minimum_tie(cli):
    rival = "task.rivals=[{name:adaptive,batch:3}]"
    outcome = cli("task=compare", "algorithm=adaptive", rival, *BOWL, "maxfev=40", "runs=6")
    (verdict,) = outcome.json("summary")["overall"].values()
    assert (verdict["wins"], verdict["p_value"], verdict["verdict"]) == (0, 1, "tie")


@pytest.mark.parametrize("typed", ["task.grid.mu=[0.15,0.3]", "task.grid={mu:[0.15,0.3]}"])
def test_a_typed_key_counts_with_the_papers_values_too(cli, typed):
    assert conf.load("task/grid/paper") == PAPER_GRID
    for more, labels in ([typed], ["mu=0.15", "mu=0.3"]), ([], ["Near"]):
        found = cli("task=tune", NEAR, *BOWL, "runs=2", *more).json("summary")
        assert list(found["problems"]["bowl"]["settings"]) == labels


def test_a_key_that_no_algorithm_has_is_not_dropped_in_silence(cli):
    assert "task.grid.bits has no effect" in cli("task=tune", NEAR, *BOWL, "task.grid.bits=[3]").err


def test_a_failed_run_is_counted_beside_the_one_median(cli):
    cliff = "problem.function=mine.py:cliff", *BOWL[1:], "maxfev=1", "runs=12", "seed=1"
    swept = cli("-m", "algorithm=random,ga", *cliff)
    values = np.array(column(swept.rows("0/runs"), "fun"))
    failed, median = np.isnan(values).sum(), np.median(np.nan_to_num(values, nan=9))
    assert failed > 0
    row = swept.rows("sweep")[0]
    assert (float(row["median"]), int(row["failed"])) == (median, failed)
    assert f"median {median:.7g} ({failed} failed)" in swept.out


@pytest.mark.parametrize("name", ["compare", "tune_prior"])
def test_a_summary_keeps_the_keys_of_the_release(cli, tmp_path, name):
    def paths(node, prefix=()):
        children = node.items() if isinstance(node, dict) else ()
        return {prefix}.union(*(paths(item, (*prefix, key)) for key, item in children))

    stored = Path(__file__).parents[1] / "stored" / "v2" / "jobs" / name
    old = json.loads((stored / "summary.json").read_text())
    for file, text in FILES.items():
        Path(file).write_text(text)
    folder = shutil.copytree(stored, tmp_path / "job")
    assert paths(old | {"versions": 0}) <= paths(
        cli(f"resume={folder}", folder=folder).json("summary")
    )
