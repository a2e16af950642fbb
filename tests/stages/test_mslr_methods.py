"""Extreme MRI and MoCo-MSLR from end to end, against the phantom's truth."""

import pytest

SCAN = ("dataset.breathing_mm=30", "dataset.bulk_moves=0")


def test_extreme_mri_resolves_what_the_best_still_image_blurs(run_tiny):
    floor = run_tiny(*SCAN, "method=cg_sense").metrics
    found = run_tiny(*SCAN, "method=extreme_mri", "effort=0.25").metrics
    assert found["psnr_db"] > floor["psnr_db"] + 1.5


def test_a_large_scan_of_extreme_mri_starts_from_a_coarse_fit(run_tiny):
    scan = (*SCAN, "dataset.matrix=[32,32]")
    floor = run_tiny(*scan, "method=cg_sense").metrics
    wide = ("stage.images.blocks=[8,16]", "stage.coarse_images.only_above=0")
    found = run_tiny(*scan, "method=extreme_mri", *wide)
    assert "24 epochs stand for 60" in (found.folder / "run.log").read_text()
    assert found.metrics["psnr_db"] > floor["psnr_db"] + 1.5


def test_moco_mslr_finds_the_motion_and_beats_extreme_mri(run_tiny):
    baseline = run_tiny(*SCAN, "method=extreme_mri", "effort=0.25").metrics
    found = run_tiny(*SCAN, "method=moco_mslr", "stage.forward_fields.batches=4").metrics
    assert found["psnr_db"] > baseline["psnr_db"] + 6.5
    assert found["motion_error_mm"] < 0.42 * found["motion_mm"]


def test_the_published_pipeline_beats_gridding(run_tiny):
    floor = run_tiny(*SCAN, "method=gridding").metrics
    found = run_tiny(*SCAN, "method=moco_mslr", "experiment=published", "effort=0.3").metrics
    assert found["psnr_db"] > floor["psnr_db"] + 1


@pytest.mark.parametrize("frames", [1, 3])
def test_every_stage_runs_on_a_tiny_odd_volume_with_one_coil(run_tiny, frames):
    scan = ("dataset.matrix=[11,9,10]", "dataset.coils=1", f"dataset.frames={frames}")
    result = run_tiny(*scan, "method=moco_mslr", "effort=0.01", "stage.images.learnt_inverse=true")
    assert result[frames - 1].shape == (11, 9, 10)
    assert (result.displacement(0) is None) == (frames == 1)
    assert result.metrics["psnr_db"] > 18


def test_two_processes_share_frames_that_do_not_divide(run_tiny):
    options = ("method=extreme_mri", "effort=0.25", "dataset.frames=15")
    one, two = run_tiny(*options), run_tiny(*options, "trainer=ddp", "trainer.accelerator=cpu")
    assert two.metrics["psnr_db"] == pytest.approx(one.metrics["psnr_db"], abs=0.3)


@pytest.mark.parametrize(
    ("method", "frames"), [("moco_mslr", 12), ("extreme_mri", 1), ("extreme_mri", 2)]
)
def test_a_well_sampled_scan_is_not_taken_for_an_unstable_one(run_tiny, method, frames):
    scan = ["dataset.matrix=[24,20]", "dataset.duration_s=12", "dataset.tr_s=0.05"]
    scan += ["dataset.coils=2", "dataset.breathing_mm=0", f"dataset.frames={frames}"]
    assert run_tiny(f"method={method}", *scan, "effort=0.3").metrics["psnr_db"] > 25
