from types import SimpleNamespace

import pytest
import torch

from mocoexp.errors import InputError
from mocoexp.models.mslr import MslrImages
from mocoexp.pipeline.config.composing import CONF, Composer, resolve
from mocoexp.pipeline.memory.check import check_memory, estimate_gb, host_limit_bytes, sizes_of
from mocoexp.pipeline.run.plan import plan_steps
from mocoexp.prepare.sizes import factor_bytes

CPU = torch.device("cpu")
OTHER_PROGRAMS = {"external", "bart_pics"}
METHODS = sorted({path.stem for path in (CONF / "method").glob("*.yaml")} - OTHER_PROGRAMS)


def steps_of(*overrides):
    return plan_steps(resolve(Composer().compose(overrides)))


def paper_size(n_frames=500):
    return SimpleNamespace(
        facts={"shape": [20, 180 * n_frames, 650], "memory_gb": 1.0},
        geometry=SimpleNamespace(matrix=(400, 250, 400)),
        n_frames=n_frames,
        states=None,
    )


def test_factors_are_counted_exactly():
    model = MslrImages((21, 16, 30), 7, (4, 10))
    expected = sum(x.spatial.nbytes + 3 * x.temporal.nbytes for x in model.scales())
    assert factor_bytes((21, 16, 30), (4, 10), 7) == expected


def test_every_cure_that_a_refusal_names_is_accepted_and_fits():
    with pytest.raises(InputError, match="The stage images needs about") as refusal:
        check_memory(steps_of("method=extreme_mri"), paper_size(), CPU, limit_gb=10)
    cures = [line.split() for line in str(refusal.value).splitlines() if line.startswith("  ")]
    assert [cure[0].partition("=")[0] for cure in cures] == [
        "stage.images.blocks",
        "stage.images.resolution",
    ]
    for cure in cures:
        check_memory(steps_of("method=extreme_mri", *cure), paper_size(), CPU, limit_gb=10)


def test_processes_on_one_machine_share_its_memory():
    steps = steps_of("method=extreme_mri")
    check_memory(steps, paper_size(), CPU, 2, limit_gb=32)
    with pytest.raises(InputError, match=r"trainer\.devices=2"):
        check_memory(steps, paper_size(), CPU, 4, limit_gb=32)


def test_memory_grows_with_frames_only_by_the_temporal_factors():
    *_, step = steps = steps_of("method=extreme_mri")
    short, long = (estimate_gb(step, sizes_of(paper_size(n), steps)) for n in (500, 5000))
    assert short < long < short + 0.5


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_refused_a_machine_that_is_far_too_small(method):
    with pytest.raises(InputError, match=r"the limit is 2\.0 GB"):
        check_memory(steps_of(f"method={method}"), paper_size(), CPU, limit_gb=2)


def test_a_run_is_refused_before_any_fit(run_tiny, tmp_path):
    with pytest.raises(InputError, match="raise memory_limit_gb"):
        run_tiny("method=gridding", "memory_limit_gb=0.01", folder=tmp_path / "refused")
    assert not (tmp_path / "refused" / "result.h5").exists()


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:memory:/job/step", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_an_enclosing_control_group_counts(line, file, tmp_path):
    (tmp_path / "membership").write_text(f"7:cpu,cpuacct:/other\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    assert host_limit_bytes(tmp_path / "membership", tmp_path) == 1_000_000


def test_a_network_that_fits_only_in_patches_is_refused_without_them():
    check_memory(steps_of("method=mbdl_spatial"), paper_size(), CPU, limit_gb=24)
    with pytest.raises(InputError, match="The stage training needs about"):
        plain = steps_of("method=mbdl_spatial", "stage.training.patches=0")
        check_memory(plain, paper_size(), CPU, limit_gb=24)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_allowed_a_16_gb_card_at_the_papers_size(method, monkeypatch, caplog):
    monkeypatch.setattr("mocoexp.pipeline.memory.check.host_limit_bytes", lambda: 24e9)
    check_memory(steps_of(f"method={method}"), paper_size(), torch.device("cuda"), limit_gb=16)
    keeps_all_states = method in ("xd_grasp", "low_rank", "register_average", "mocolor")
    assert ("in the CPU's memory" in caplog.text) == keeps_all_states


def test_moco_joint_is_allowed_10_gb_at_the_papers_size_and_refused_6():
    check_memory(steps_of("method=moco_joint"), paper_size(), CPU, limit_gb=10)
    with pytest.raises(InputError, match="The stage images needs about"):
        check_memory(steps_of("method=moco_joint"), paper_size(), CPU, limit_gb=6)
