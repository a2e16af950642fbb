import importlib.metadata
import re
import sys

import pytest

from mocoexp.pipeline.cache import code_digest as module
from mocoexp.pipeline.cache.code_digest import code_digest

SOURCES = {
    "lab/__init__.py": "",
    "lab/stage.py": "from . import near\ndef late():\n    from bare_folder.part import x\n",
    "lab/near.py": "import loose_helper, yaml\n",
    "lab/lazy.py": "x = 1\n",
    "lab/.#stage.py": "",
    "unrelated.py": "",
    "bare_folder/part.py": "",
    "loose_helper.py": "",
}


@pytest.fixture
def lab(tmp_path, monkeypatch):
    for name, source in SOURCES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    ("edited", "counts"),
    [
        ("lab/stage.py", True),
        ("lab/near.py", True),
        ("lab/lazy.py", True),
        ("loose_helper.py", True),
        ("bare_folder/part.py", True),
        ("lab/.#stage.py", False),
        ("unrelated.py", False),
    ],
)
def test_an_edit_counts_in_the_stages_package_and_in_those_that_it_imports(lab, edited, counts):
    before = code_digest(["lab.stage"])
    (lab / edited).write_text(SOURCES[edited] + "\ny = 2\n")
    assert (code_digest(["lab.stage"]) != before) == counts


def test_a_process_with_older_code_in_memory_cannot_pass_for_the_new(lab, monkeypatch):
    code_digest(["lab.stage"])
    (lab / "lab/lazy.py").write_text("x = 2\n")
    in_the_old_process = code_digest(["lab.stage"])
    monkeypatch.setattr(module, "_first_seen", {})
    assert code_digest(["lab.stage"]) != in_the_old_process


def test_code_without_a_file_is_never_reused():
    assert code_digest(["typed_into_a_notebook"]) != code_digest(["typed_into_a_notebook"])


@pytest.mark.parametrize("library", ["simpleitk", "pywavelets", "pypulseq", "twixtools", "pyyaml"])
def test_another_version_of_a_library_counts(lab, library, monkeypatch):
    monkeypatch.setattr(module, "library_versions", module.library_versions.__wrapped__)
    before, version = code_digest(["lab.stage"]), importlib.metadata.version
    monkeypatch.setattr(
        importlib.metadata, "version", lambda name: version(name) + "1" * (name.lower() == library)
    )
    assert code_digest(["lab.stage"]) != before


def test_every_library_that_computes_is_listed():
    helpers = {"mocoexp", "annotated_types", "defusedxml", "platformdirs", "psutil", "tqdm"}
    helpers |= {"llvmlite", "matplotlib", "yaml"}
    folders = [module.PACKAGE / name for name in module.LAYERS[:-2]]
    imported = set().union(*(module._imported_by(x) for f in folders for x in f.rglob("*.py")))
    for name in imported - helpers - sys.stdlib_module_names:
        owners = {owner.lower() for owner in module._distributions().get(name, ())}
        assert name in module.LIBRARIES or owners & set(module.LIBRARIES), name


def test_no_layer_imports_a_later_one():
    for index, layer in enumerate(module.LAYERS):
        text = "".join(file.read_text() for file in (module.PACKAGE / layer).rglob("*.py"))
        imported = re.findall(r"^ *(?:from|import) mocoexp\.(\w+)", text, re.MULTILINE)
        assert not set(imported) & set(module.LAYERS[index + 1 :]), layer


@pytest.mark.parametrize(("layer", "counts"), [("operators", True), ("analysis", False)])
def test_a_fit_outlasts_an_edit_of_the_measurements(layer, counts, monkeypatch):
    before, read = code_digest(["mocoexp.stages.gridding"]), module.file_digest
    monkeypatch.setattr(module, "file_digest", lambda x: read(x) + "x" * (x.parent.name == layer))
    assert (code_digest(["mocoexp.stages.gridding"]) != before) == counts
