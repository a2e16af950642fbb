import shlex
import subprocess
import sys

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf
from PIL import Image

from mocoexp.cli.inspect import main
from mocoexp.errors import InputError
from tests.data.saving import WAYS, sample, usual


@pytest.mark.parametrize("name", ["scan", "Übung é, (1)", 'it\'s "${x}" $(y)', "a\\b\\"])
def test_the_printed_command_survives_the_shell_and_hydra(tmp_path, capsys, name):
    (folder := tmp_path / name).mkdir()
    usual(folder, sample(), coord=sample().half)
    main([str(folder), "dataset.matrix=[32,32]", "dataset.tr_s=5e-2", "dataset.maps=false"])
    printed = capsys.readouterr().out
    assert "3 coils × 59 readouts × 64 samples" in printed
    assert "(±0.5) (dataset.units)" in printed
    overrides = OverridesParser.create().parse_overrides(shlex.split(printed.splitlines()[-1])[1:])
    keys = OmegaConf.create({item.key_or_group.split(".")[-1]: item.value() for item in overrides})
    assert (keys.path, keys.matrix, keys.tr_s) == (str(folder), [32, 32], 0.05)
    assert (keys.maps, keys.frames) == (False, 6)


def test_it_draws_without_the_slow_libraries(tmp_path):
    path = WAYS["uw_newer"](tmp_path, sample("koosh"))
    code = (
        "import sys; from mocoexp.cli.main import main; main(); "
        "assert not {'torch', 'numba', 'pytorch_lightning', 'hydra'} & sys.modules.keys()"
    )
    arguments = ["inspect", path, "--picture", tmp_path / "a.png"]
    subprocess.run([sys.executable, "-c", code, *arguments], check=True, capture_output=True)
    with Image.open(tmp_path / "a.png") as picture:
        assert picture.width == 900 and picture.convert("L").getextrema() == (0, 255)


@pytest.mark.parametrize(
    "argument", ["half", "dataset.matrix=[3", "dataset.unit=half", "--picture=a.npy"]
)
def test_bad_arguments(tmp_path, argument):
    with pytest.raises(InputError):
        main([str(usual(tmp_path, sample())), argument])
