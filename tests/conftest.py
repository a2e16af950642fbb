"""Fixtures for all tests: tiny scans, quick runs, and no trace outside the temporary folder."""

import itertools
import logging
import os
from pathlib import Path

import pytest

# The threads of several test processes would fight over the cores. Set before torch is imported.
for variable in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session", autouse=True)
def private_folders(tmp_path_factory):
    """Keep the user's cache, home folder and W&B account out of every test and its processes."""
    import matplotlib

    with pytest.MonkeyPatch.context() as patch:
        # Matplotlib would spend seconds on a new list of fonts.
        patch.setenv("MPLCONFIGDIR", matplotlib.get_cachedir())
        for name in [name for name in os.environ if name.startswith(("WANDB_", "XDG_"))]:
            patch.delenv(name)
        patch.setenv("HOME", str(tmp_path_factory.mktemp("home")))
        patch.setenv("MOCOEXP_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("WANDB_MODE", "offline")
        patch.setenv("WANDB_ERROR_REPORTING", "false")
        yield


@pytest.fixture(scope="module", autouse=True)
def cache_of_one_file(private_folders, tmp_path_factory):
    """What a test finds in the cache must not depend on which other files ran before it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MOCOEXP_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def no_leftover_logging():
    """Hydra's `--info` leaves a handler on the test's captured output, which pytest then closes."""
    level = logging.root.level
    yield
    logging.root.handlers = [
        h for h in logging.root.handlers if type(h) is not logging.StreamHandler
    ]
    logging.root.setLevel(level)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"run_tiny", "command"} & set(item.fixturenames):
            item.add_marker("pipeline")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def tiny_scan():
    """A breathing 2D phantom with its truth: 32 x 28, 16 frames, 3 coils. Do not change it."""
    from mocoexp.data.phantom.simulate import make_phantom

    return make_phantom(matrix=(32, 28), frames=16, coils=3, breathing_mm=30, bulk_moves=0)


@pytest.fixture(scope="session")
def tiny_scan_3d():
    """The same in 3D, on an odd matrix: 16 x 13 x 14, 6 frames, 2 coils."""
    from mocoexp.data.phantom.simulate import make_phantom

    return make_phantom(matrix=(16, 13, 14), frames=6, coils=2, breathing_mm=40, bulk_moves=0)


@pytest.fixture(scope="session")
def tiny_acquisition(tiny_scan, tmp_path_factory):
    from mocoexp.prepare.preparation import prepare

    return prepare(tiny_scan, tmp_path_factory.mktemp("prepared"))


@pytest.fixture(scope="session")
def tiny_acquisition_3d(tiny_scan_3d, tmp_path_factory):
    from mocoexp.prepare.preparation import prepare

    return prepare(tiny_scan_3d, tmp_path_factory.mktemp("prepared"))


@pytest.fixture
def run_tiny(tmp_path):
    """`run_tiny("method=gridding", ...)` gives the Result of a run on `phantom_tiny`.

    Each call has a new folder unless `folder=` names one. Pictures are off, to save time, and the
    tests of one file share a cache.
    """
    import mocoexp

    numbers = itertools.count()

    def run(*overrides, folder=None, config_dir=None):
        given = {override.partition("=")[0] for override in overrides}
        defaults = {"dataset": "phantom_tiny", "monitor.pictures": "false"}
        lines = [f"{key}={value}" for key, value in defaults.items() if key not in given]
        folder = folder or tmp_path / f"run{next(numbers)}"
        return mocoexp.run([*lines, *overrides], folder, config_dir)

    return run


@pytest.fixture
def toy_options(monkeypatch, tmp_path):
    """Command-line arguments for the two-stage method of tests/extension, with a fresh cache."""
    extension = Path(__file__).parent / "extension"
    monkeypatch.syspath_prepend(extension)
    monkeypatch.setenv("PYTHONPATH", str(extension), prepend=os.pathsep)
    monkeypatch.setenv("MOCOEXP_CACHE", str(tmp_path / "cache"))
    return [
        f"--config-dir={extension / 'conf'}",
        "method=toy",
        "dataset=phantom_tiny",
        "dataset.matrix=[20,16]",
        "dataset.frames=5",
        "monitor.pictures=false",
    ]


@pytest.fixture
def run_toy(toy_options, run_tiny):
    """As `run_tiny`, with the toy method."""
    config_dir = toy_options[0].partition("=")[2]
    return lambda *overrides, folder=None: run_tiny(
        *toy_options[1:], *overrides, folder=folder, config_dir=config_dir
    )


@pytest.fixture
def command(capsys):
    """`command(*arguments)` runs `mocoexp` in this process, and gives (status, all it printed)."""
    from mocoexp.cli.main import main

    def call(*arguments):
        capsys.readouterr()
        try:
            main([str(argument) for argument in arguments])
            status = 0
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return call
