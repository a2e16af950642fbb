"""K-space out to another program, and its series back in."""

import json
import shutil

import nibabel
import numpy as np
import pytest
import scipy.io
import torch

import mocoexp
from mocoexp.data.readers.formats.bart import open_cfl
from mocoexp.operators import SenseOp, conjugate_gradient
from mocoexp.pipeline.run.export import export
from mocoexp.prepare.sharing import _write_cfl
from mocoexp.stages.outside.series_file import SeriesFile

SCAN = ("dataset.matrix=[24,21]", "dataset.frames=4", "dataset.holdout=0.2", "analysis=none")
needs_bart = pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")


@pytest.fixture(scope="module")
def gridded(tmp_path_factory):
    lines = ["dataset=phantom_tiny", *SCAN, "method=gridding", "monitor.pictures=false"]
    return mocoexp.run([*lines, "export=[kspace]", "cache_dir=null"], tmp_path_factory.mktemp("g"))


@pytest.fixture
def bring_in(run_tiny, tmp_path):
    def run(images, *lines):
        np.save(tmp_path / "series.npy", images)
        return run_tiny(*SCAN, "method=external", f"method.images={tmp_path}/series.npy", *lines)

    return run


def read_export(folder):
    names = ("ksp", "coord", "dcf", "maps")
    ksp, coord, dcf, maps = (torch.from_numpy(np.load(folder / f"{n}.npy")) for n in names)
    return ksp, dcf, SenseOp(maps, coord.flatten(0, 1))


def test_the_export_gives_the_runs_own_image_and_no_held_out_readout(gridded, tmp_path):
    folder = gridded.folder / "kspace"
    ksp, dcf, sense = read_export(folder)
    held = np.load(gridded.folder / "heldout.npz")["readouts"]
    assert np.flatnonzero(~ksp.numpy().any((0, 2))).tolist() == held.tolist()
    assert np.flatnonzero(~dcf.numpy().any(1)).tolist() == held.tolist()
    image = sense.H((ksp * dcf).flatten(1)).numpy()
    assert mocoexp.score(image, gridded[0])["nrmse"] < 0.03
    for_bart = open_cfl(folder / "ksp.cfl").load()
    assert np.count_nonzero(for_bart) == np.count_nonzero(ksp)
    assert json.loads((folder / "geometry.json").read_text())["n_frames"] == 4
    (later,) = export(gridded.folder, "kspace", tmp_path)
    np.testing.assert_array_equal(np.load(later / "ksp.npy"), ksp)


def test_the_export_never_replaces_a_users_scan_of_the_same_names(gridded, tmp_path):
    (tmp_path / "kspace").mkdir()
    np.save(tmp_path / "kspace" / "ksp.npy", [1])
    with pytest.raises(mocoexp.InputError, match=r"holds ksp\.npy"):
        export(gridded.folder, "kspace", tmp_path)
    assert np.load(tmp_path / "kspace" / "ksp.npy") == [1]


def test_a_series_scores_as_its_run_did_at_any_intensity_and_phase(gridded, bring_in):
    result = bring_in(gridded[:] * 1e-9j)
    assert result.warnings == []
    for name in ("psnr_db", "heldout_error"):
        assert result.metrics[name] == pytest.approx(gridded.metrics[name], rel=0.01)


@pytest.mark.parametrize("ending", ["npy", "mat", "cfl", "nii.gz"])
def test_each_format_is_read_in_its_own_order_of_axes(ending, tmp_path):
    series = np.random.default_rng(0).random((6, 6, 6)).astype(np.complex64)
    path, last = tmp_path / f"series.{ending}", np.moveaxis(series, 0, -1)
    if ending == "npy":
        np.save(path, series)
    elif ending == "mat":
        scipy.io.savemat(path, {"anything": last, "weight": 0.1})
    elif ending == "cfl":
        _write_cfl(path, [6, 6, *[1] * 8, 6], torch.from_numpy(series).mT)
    else:
        nibabel.save(nibabel.Nifti1Image(last.real[:, :, None], np.eye(4)), path)
    np.testing.assert_array_equal(SeriesFile(str(path), "images").images(6, (6, 6)), series)


def test_fields_come_back_from_both_of_our_own_exports(gridded, bring_in, run_tiny, tmp_path):
    fields = np.random.default_rng(0).uniform(-0.2, 0.2, (4, 2, 24, 21)).astype(np.float32)
    np.save(tmp_path / "fields.npy", fields)
    first = bring_in(gridded[:], f"method.fields={tmp_path}/fields.npy", "export=[frames,nifti]")
    for file in ("frames.h5", "nifti/images.nii.gz"):
        again = run_tiny(*SCAN, "method=external", f"method.images={first.folder / file}")
        np.testing.assert_allclose(again.fields[:], fields, atol=1e-4)
        assert again.metrics["psnr_db"] == pytest.approx(gridded.metrics["psnr_db"], abs=0.05)


def test_a_series_that_saw_the_held_out_readouts_is_named(run_tiny, bring_in):
    for holdout, has_leaked in ((0.2, False), (0, True)):
        made = run_tiny(*SCAN, "method=xd_grasp", "effort=0.5", f"dataset.holdout={holdout}")
        assert any("must have seen" in w for w in bring_in(made[:]).warnings) == has_leaked


def test_a_mirrored_series_is_named(gridded, bring_in):
    assert any("axis 0 reversed" in w for w in bring_in(gridded[:, ::-1]).warnings)


def test_bad_series_are_refused(gridded, bring_in, run_tiny):
    with pytest.raises(mocoexp.InputError, match=r"\(3, 24, 21\), .* needs \(4, 24, 21\)"):
        bring_in(gridded[:3])
    with pytest.raises(mocoexp.InputError, match="NaN"):
        bring_in(gridded[:] * np.nan)
    with pytest.raises(mocoexp.InputError, match=r"Add method\.images"):
        run_tiny("method=external")


@needs_bart
@pytest.mark.parametrize(("matrix", "tolerance"), [("[24,21]", 0.02), ("[13,10,12]", 0.06)])
def test_bart_solves_the_same_least_squares_problem_as_we_do(run_tiny, matrix, tolerance):
    lines = (*SCAN, f"dataset.matrix={matrix}", "dataset.frames=1", "dataset.breathing_mm=0")
    penalty = ("stage.pics.penalty=tikhonov", "regulariser.image.weight=0.3")
    theirs = run_tiny(*lines, "method=bart_pics", *penalty, "effort=0.2", "export=[kspace]")
    ksp, dcf, sense = read_export(theirs.folder / "kspace")
    right_side = sense.H((ksp * dcf).flatten(1))
    ours = conjugate_gradient(lambda x: sense.H(dcf.flatten() * sense(x)) + 0.3 * x, right_side)
    assert (theirs.movie.images(torch.zeros(1))[0] - ours).norm() < tolerance * ours.norm()
    assert (theirs.folder / "bart.log").read_text().startswith("bart pics")


@needs_bart
def test_barts_own_refusal_is_passed_on(run_tiny):
    with pytest.raises(mocoexp.InputError, match="last words"):
        run_tiny(*SCAN, "method=bart_pics", "stage.pics.options=--no-such-option")


def test_without_bart_the_message_names_the_other_way(run_tiny, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(mocoexp.InputError, match="needs the program bart"):
        run_tiny(*SCAN, "method=bart_pics")
