"""A read-only install with a read-only home. A file stands where a folder should be, as root may
write anywhere."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from mocoexp import environment

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="containers run Linux")


@pytest.fixture
def no_home(monkeypatch, tmp_path):
    (tmp_path / "home").touch()
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path / "home")})
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "tmp"))
    return tmp_path / "tmp" / f"mocoexp-{os.getuid()}"


def test_a_kernel_is_cached_where_neither_the_install_nor_the_home_can_be_written(tmp_path):
    for name in ("home", "__pycache__"):
        (tmp_path / name).touch()
    (tmp_path / "kernel.py").write_text(
        "from mocoexp.operators.kernels.compiling import serial\n\nserial(lambda x: x + 1)(1)\n"
    )
    variables = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_CACHE", "XDG_"))}
    variables |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    subprocess.run([sys.executable, tmp_path / "kernel.py"], env=variables, check=True)
    assert list(tmp_path.glob("mocoexp-*/cache/numba/**/*.nbi"))


def test_a_folder_that_others_can_write_to_is_not_trusted(no_home):
    no_home.mkdir()
    no_home.chmod(0o777)
    environment.prepare_environment()
    for variable in environment.HOME_FOLDERS:
        parent = Path(os.environ[variable]).parent
        assert parent != no_home and parent.stat().st_mode & 0o077 == 0


def test_a_home_that_can_be_written_is_left_alone(no_home, tmp_path):
    os.environ["HOME"] = str(tmp_path)
    environment.prepare_environment()
    assert not set(environment.HOME_FOLDERS) & set(os.environ)
