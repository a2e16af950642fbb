import re

import numpy as np
import pytest
from omegaconf import OmegaConf

from mocoexp.pipeline.config.building import modules_of
from mocoexp.pipeline.config.checking import check_values
from mocoexp.pipeline.config.composing import CONF, Composer, resolve
from mocoexp.pipeline.config.settings import flatten
from mocoexp.pipeline.run.plan import plan_steps
from mocoexp.pipeline.sweep.combinations import KeyFilter, expand

FILES = sorted(path.relative_to(CONF) for path in CONF.rglob("*.yaml"))
METHODS = [file.stem for file in FILES if file.parent.name == "method"]
# These are pulled in by a method, so they are composed with it.
PARTS = ("stage", "published", "method", "")
OPTIONS = [f"{file.parent}={file.stem}" for file in FILES if file.parent.name not in PARTS]


@pytest.fixture(scope="module")
def keys():
    return KeyFilter(Composer())


@pytest.fixture(scope="module")
def root_groups():
    return set(Composer().compose([]).hydra.runtime.choices)


def settings_of(config):
    for key, value in flatten(OmegaConf.to_container(config)).items():
        if value == "???" and not key.startswith("hydra."):
            OmegaConf.update(config, key, "given-by-the-user")
    check_values(settings := resolve(config))
    return settings


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_composes(option, keys, root_groups):
    group, _, name = option.partition("=")
    if group not in root_groups:
        option = f"+{option}"
    config = Composer().compose([option])
    settings = settings_of(config)
    assert config.hydra.runtime.choices[group] == name
    if group.startswith(("regulariser", "tracker", "callbacks")):
        assert modules_of(settings[group.partition("/")[0]]) or name == "none"
    params = [f"{key}={values}" for key, values in (config.hydra.sweeper.params or {}).items()]
    listed = OmegaConf.to_container(config.search).get("combinations", [])
    if config.search.kind == "grid" and (params or listed):
        jobs = keys.apply(expand([*params, option], listed))
        assert len(jobs) > 1 and plan_steps(settings_of(Composer().compose(jobs[-1])))


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_sound_plan_also_as_published(method, tmp_path):
    lines = [f"method={method}"]
    if method == "external":
        np.save(tmp_path / "series.npy", np.ones((2, 4, 4)))
        lines.append(f"method.images='{tmp_path}/series.npy'")
    ours = settings_of(Composer().compose(lines))
    published = settings_of(Composer().compose([*lines, "experiment=published"]))
    for settings in (ours, published):
        assert settings["method"]["name"] == method
        assert any("movie" in step.gives for step in plan_steps(settings))
    has_file = (CONF / "published" / f"{method}.yaml").exists()
    assert (flatten(published) != flatten(ours)) == has_file


def test_every_stage_file_belongs_to_a_method():
    text = "".join((CONF / file).read_text() for file in FILES)
    # A user's copy of an earlier method may still name its stages.
    text += (CONF.parent / "tests/stages/released/method/five_stages.yaml").read_text()
    for file in (CONF / "stage").glob("*.yaml"):
        assert re.search(rf"(: |- |/){file.stem}\b", text), file.name


@pytest.mark.parametrize("file", FILES, ids=str)
def test_every_key_has_a_comment(file):
    lines = (CONF / file).read_text().splitlines()
    bare = [
        line
        for above, line in zip(["", *lines], lines, strict=False)
        if re.match(r"\s*(?!_\w+_:|name:|mode: MULTIRUN)[\w.+/]+: +[^\s&*]", line)
        and " # " not in line
        and not re.match(r"\s*# (?!@package)", above)
        and not re.search(r": \$\{[\w.]+\}$", line)
    ]
    assert bare == []
