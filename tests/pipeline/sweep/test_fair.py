"""The jobs of a fair comparison."""

from collections import Counter

import pytest
from omegaconf import OmegaConf

from mocoexp.errors import InputError
from mocoexp.pipeline.config.composing import CONF, Composer, parse
from mocoexp.pipeline.sweep.fair import fair_jobs, trials_of
from mocoexp.pipeline.sweep.ranges_file import read_ranges
from mocoexp.pipeline.sweep.sweeps import Sweep


@pytest.fixture
def jobs_of(tmp_path):
    def jobs(*overrides):
        lines = ["experiment=fair_comparison", f"hydra.sweep.dir={tmp_path}", *overrides]
        found = fair_jobs(Sweep(Composer(), lines))
        return [dict(line.split("=", 1) for line in job) for job in found]

    return jobs


def test_trials_start_from_the_defaults_and_spread_through_the_ranges():
    ranges = parse(["a=tag(log,interval(1e-8,1))", "b=[1,2],[3],[4]", "c=int(interval(0,10))"])
    trials = trials_of(ranges, 8)
    assert trials[:3] == [[], ["a=1e-06", "b=[4]", "c=4"], ["a=0.01", "b=[1,2]", "c=6"]]
    drawn = sorted(float(trial[0][2:]) for trial in trials[1:7])
    assert drawn == [1e-7, 1e-6, 1e-5, 1e-3, 1e-2, 1e-1]
    assert trials_of(ranges, 3) == trials[:3]
    assert len(trials_of(parse(["a=1,2"]), 8)) == 3


def test_each_method_gets_the_same_budget_on_each_body(jobs_of, tmp_path):
    jobs = jobs_of("method=extreme_mri,imoco", "search.n_trials=3", "callbacks=early_stopping")
    counts = Counter((job["method"], job["dataset.seed"]) for job in jobs)
    assert len(counts) == 10 and set(counts.values()) == {3}
    assert len({(job["method"], job["dataset.seed"]) for job in jobs[:10]}) == 10
    assert {job["callbacks.early_stopping.readouts"] for job in jobs} == {"validation"}
    assert set(read_ranges(tmp_path)) == {"extreme_mri", "imoco"}


def test_a_cohort_of_files_takes_the_place_of_the_phantom_s_bodies(jobs_of):
    jobs = jobs_of("method=cg_sense", "dataset=file", "dataset.path=a.h5,b.h5")
    assert Counter(job["dataset.path"] for job in jobs) == {"a.h5": 8, "b.h5": 8}
    assert not any("dataset.seed" in job for job in jobs)


def test_every_method_has_its_ranges():
    methods = {file.stem for file in (CONF / "method").glob("*.yaml")}
    assert set(OmegaConf.load(CONF / "search" / "fair.yaml").ranges) == methods


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("regulariser.image.weight=1", "is tuned"),
        ("dataset.holdout=0", "held-out"),
        ("search.n_trials=0", "search.n_trials"),
        ("search.ranges.cg_sense=['regulariser.image.wieght=1,2']", "does not have"),
        ("search.ranges.cg_sense=['regulariser.image.weight=1']", "no range"),
        ("~search.ranges.cg_sense", "no ranges"),
    ],
)
def test_what_would_spoil_a_comparison_is_refused(jobs_of, override, message):
    with pytest.raises(InputError, match=message):
        jobs_of("method=cg_sense", override)
