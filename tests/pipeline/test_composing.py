import re

import pytest
from omegaconf import OmegaConf

from mocoexp.pipeline.combinations import KeyFilter, expand
from mocoexp.pipeline.composing import CONF, Composer, resolve
from mocoexp.pipeline.plan import plan_steps
from mocoexp.pipeline.settings import check_values, flatten

FILES = sorted(path.relative_to(CONF) for path in CONF.rglob("*.yaml"))
METHODS = [file.stem for file in FILES if file.parent.name == "method"]
# These are pulled in by a method, so they are composed with it.
PARTS = ("stage", "published", "method", "")
OPTIONS = [f"{file.parent}={file.stem}" for file in FILES if file.parent.name not in PARTS]


def settings_of(overrides):
    config = Composer().compose(overrides)
    for key in OmegaConf.missing_keys(OmegaConf.masked_copy(config, ["dataset", "stage"])):
        OmegaConf.update(config, key, "given-by-the-user")
    check_values(settings := resolve(config))
    return settings


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_composes(option):
    group = option.partition("=")[0]
    if group not in Composer().compose([]).hydra.runtime.choices:
        option = f"+{option}"
    config = Composer().compose([option])
    params = [f"{key}={values}" for key, values in (config.hydra.sweeper.params or {}).items()]
    listed = OmegaConf.to_container(config.search).get("combinations", [])
    searched = config.search.kind == "optuna"
    jobs = KeyFilter(Composer()).apply(expand([option] + ([] if searched else params), listed))
    for job in jobs[:: max(1, len(jobs) - 1)]:
        assert settings_of(job)["method"]["name"] in METHODS


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_sound_plan_also_as_published(method):
    ours = settings_of([f"method={method}"])
    published = settings_of([f"method={method}", "experiment=published"])
    for settings in (ours, published):
        assert settings["method"]["name"] == method
        assert any("movie" in step.gives for step in plan_steps(settings))
    has_file = (CONF / "published" / f"{method}.yaml").exists()
    assert (flatten(published) != flatten(ours)) == has_file


def test_every_stage_file_belongs_to_a_method():
    text = "".join((CONF / file).read_text() for file in FILES)
    for file in (CONF / "stage").glob("*.yaml"):
        assert re.search(rf"(: |- |/){file.stem}\b", text), file.name


@pytest.mark.parametrize("file", FILES, ids=str)
def test_every_key_has_a_comment(file):
    lines = (CONF / file).read_text().splitlines()
    bare = [
        line
        for above, line in zip(["", *lines], lines, strict=False)
        if re.match(r"\s*(?!_\w+_:|name:)[\w.+/]+: +\S", line)
        and " # " not in line
        and not re.match(r"\s*# (?!@package)", above)
        and not re.search(r": \$\{[\w.]+\}$", line)
    ]
    assert bare == []
