import pytest

from mocoexp.errors import InputError
from mocoexp.pipeline.config import retired
from mocoexp.pipeline.config.composing import Composer, resolve
from mocoexp.pipeline.config.released import continued
from mocoexp.pipeline.sweep.combinations import KeyFilter


@pytest.fixture(autouse=True)
def fresh_notices():
    retired._notice.cache_clear()


def joint(*overrides, composer=None):
    return resolve((composer or Composer()).compose(["method=moco_joint", *overrides]))


def test_a_key_whose_job_remains_keeps_its_effect(caplog):
    old = ("method.dimming=false", "stage.refine_fields.epochs=7", "stage.images.most_warps=9")
    new = ("method.density=false", "stage.motion.epochs=7", "stage.images.bins.max_bins=9")
    assert joint(*old) == joint(*new) != joint()
    assert "method.dimming is now called method.density" in caplog.text


def test_a_key_whose_job_is_gone_is_accepted_with_a_notice(caplog):
    assert joint("stage.images.large_above=null", "+stage.images.strengths.image=2") == joint()
    assert "large_above has no effect any more. Its place is taken by one schedule" in caplog.text


def test_leaving_the_residual_modes_out_still_does():
    assert joint("stage.residual_modes.enabled=false") == joint("stage.images.motion_rank=0")
    assert joint("stage.residual_modes.enabled=true") == joint()


def test_other_methods_keep_their_stages_of_those_names(caplog):
    settings = resolve(Composer().compose(["method=moco_mslr", "stage.refine_fields.epochs=7"]))
    assert settings["stage"]["refine_fields"]["epochs"] == 7 and not caplog.text


def test_a_misspelt_key_is_still_refused():
    with pytest.raises(InputError, match="There is no key"):
        joint("stage.images.epoch=3")


def test_a_users_yaml_may_hold_retired_keys_and_stages(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "old.yaml").write_text(
        "# @package _global_\n"
        "method: {shading: false, stages: [forward_fields, refine_fields, images]}\n"
        "stage: {forward_fields: {epochs: 5, rates: {pose: 1}}, images: {large_effort: 1}}\n"
    )
    found = joint("experiment=old", composer=Composer(tmp_path))
    assert found == joint("method.bias_field=false", "stage.motion.epochs=5")


def test_a_sweep_over_a_retired_key_sweeps_its_successor():
    jobs = [["method=moco_joint", f"method.carried={value}"] for value in ("true", "false")]
    assert [job[1] for job in KeyFilter(Composer()).apply(jobs)] == [
        "method.composed=true",
        "method.composed=false",
    ]


def test_a_released_folder_goes_on_under_the_command_that_made_it():
    settings = joint("stage.forward_fields.epochs=5")
    stored = settings | {"stage": {"forward_fields": {"epochs": 5}}}
    then = ["method=moco_joint", "stage.forward_fields.epochs=5"]
    same, other = (["method=moco_joint", f"stage.motion.epochs={n}"] for n in (5, 6))
    assert continued(stored, then, settings, same)["stage"] == stored["stage"]
    # A run is admitted once more, with the settings that it goes on with.
    assert continued(stored, then, stored, same) is not None
    assert continued(stored, then, joint(other[1]), other) is None
