import pytest

from mocoexp.pipeline.cache import code_digest as module
from mocoexp.pipeline.cache.code_digest import code_digest

SOURCES = {
    "lab/__init__.py": "",
    "lab/stage.py": "from typing import TYPE_CHECKING\nfrom . import near\nimport torch\n"
    "if TYPE_CHECKING:\n    import lab.typed\ndef late():\n    from lab.lazy import x\n",
    "lab/near.py": "import loose_helper\n",
    "lab/lazy.py": "x = 1\n",
    "lab/typed.py": "",
    "lab/unrelated.py": "",
    "loose_helper.py": "",
}


@pytest.fixture
def lab(tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    for name, source in SOURCES.items():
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
        ("lab/typed.py", False),
        ("lab/unrelated.py", False),
    ],
)
def test_an_edit_counts_only_if_the_stage_imports_it(lab, edited, counts):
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
