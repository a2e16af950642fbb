"""A user's stage, regulariser and models, from files outside the package."""

import json
import re
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import mocoexp
from mocoexp.models.storage import Storable

EXTENSION = Path(__file__).parents[2] / "extension"


def forget():
    """Leave this process as ignorant of the user's module as a fresh one."""
    sys.modules.pop("toy_models", None)
    for kind in [kind for kind in Storable.kinds if kind.startswith("toy_models.")]:
        del Storable.kinds[kind]


@pytest.fixture
def project(tmp_path, monkeypatch):
    folder = tmp_path / "project"
    folder.mkdir()
    shutil.copy(EXTENSION / "toy_models.py", folder)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    monkeypatch.setenv("MOCOEXP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "path", [str(folder), *sys.path])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield folder
    forget()


@pytest.fixture
def run_own(project, run_tiny):
    small = ["method=drifting", "dataset.matrix=[16,12]", "dataset.frames=3"]
    return lambda *lines, **keys: run_tiny(*small, *lines, config_dir=EXTENSION / "conf", **keys)


def test_a_subclass_comes_back_as_itself_also_where_its_module_is_not_on_the_path(run_own, project):
    plain, dimmed = run_own("regulariser.image.weight=0"), run_own()
    forget()
    sys.path.remove(str(project))
    result = mocoexp.load(dimmed.folder)
    assert type(result.movie.images).__name__ == "Dimmed" and str(project) not in sys.path
    np.testing.assert_allclose(result[1], plain[1] / 2, atol=1e-6)
    np.testing.assert_allclose(result.displacement(1)[:, 3, 3], [0.24, 0.18], atol=1e-6)
    assert str(project).encode() not in (dimmed.folder / "result.h5").read_bytes()


def test_a_change_to_the_users_file_computes_its_stage_again(run_own, project):
    def computed():
        return json.loads((run_own().folder / "run.json").read_text())["computed"]

    assert "image" in computed() and computed() == []
    with (project / "toy_models.py").open("a") as file:
        file.write("# changed\n")
    assert computed() == ["image"]


def test_a_strangers_result_imports_only_what_is_installed(run_own, project, tmp_path, monkeypatch):
    folder = run_own().folder
    shutil.rmtree(tmp_path / "state")
    forget()
    monkeypatch.chdir(project)
    assert "of the module toy_models" in mocoexp.load(folder).warnings[0]
    monkeypatch.setenv("PYTHONPATH", str(project))
    assert "If you trust" in mocoexp.load(shutil.copy(folder / "result.h5", project)).warnings[0]
    assert "toy_models" not in sys.modules
    assert mocoexp.load(folder).movie.images.gain == 0.5

    with h5py.File(folder / "result.h5", "r+") as file:
        origin = json.dumps({"module": "tabnanny", "name": "NannyNag"})
        file["movie/parts/images"].attrs.update(kind="other", origin=origin)
        del file["stand_in"]
    with pytest.raises(mocoexp.InputError, match="unknown kind"):
        mocoexp.load(folder)
    assert "tabnanny" not in sys.modules


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("return self.gain *", "return 2 * self.gain *", "its frames now differ by 100.0%"),
        ("image, gain=1.0", "image, scale, gain=1.0", "missing 1 required .* 'scale'"),
        ("self.gain = gain", "self.gain = torch.nn.Parameter(torch.ones(1))", "gain is new"),
        ("class Dimmed", "class Darker", "no longer has it"),
        ("import torch", "import torch(", "now raises SyntaxError"),
    ],
)
def test_a_result_keeps_its_frames_and_says_how_its_class_was_edited(
    old, new, cause, run_own, project
):
    result = run_own()
    frames, fields = result[:], result.fields[:]
    forget()
    source = project / "toy_models.py"
    source.write_text(source.read_text().replace(old, new))
    again = mocoexp.load(result.folder)
    assert re.search(cause, again.warnings[0])
    np.testing.assert_allclose(again[:], frames, atol=1e-5)
    np.testing.assert_allclose(again.fields[:], fields, atol=1e-5)


def test_a_stage_that_replaces_the_users_model_is_named(run_own):
    result = run_own(
        "+stage.last._target_=mocoexp.stages.gridding.GriddingStage", "method.stages=[image,last]"
    )
    assert "The stage last replaced your image model Dimmed" in " ".join(result.warnings)


def test_a_stage_with_an_optimiser_needs_a_step(run_own, monkeypatch):
    import toy_models

    monkeypatch.setattr(toy_models.Drifting, "configure_optimizers", lambda _: None)
    with pytest.raises(mocoexp.InputError, match="no training_step"):
        run_own()


def test_a_model_that_its_file_would_change_ends_the_run(run_own, monkeypatch, tmp_path):
    import toy_models

    monkeypatch.setattr(toy_models, "Dimmed", lambda image, gain: toy_models.Speckled(image))
    with pytest.raises(mocoexp.InputError, match=r"Speckled\.speckle came back"):
        run_own()
    assert not list(tmp_path.glob("cache/image-*"))


def test_a_class_cannot_take_the_kind_of_one_of_ours():
    with pytest.raises(mocoexp.InputError, match="is taken"):
        type("Mine", (mocoexp.Movie,), {"__module__": "mine"}, kind="movie")
