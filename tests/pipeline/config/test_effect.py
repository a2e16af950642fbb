import pytest
from omegaconf import OmegaConf

from mocoexp.errors import InputError
from mocoexp.pipeline.config.composing import Composer, resolve
from mocoexp.pipeline.config.effect import Effects
from mocoexp.pipeline.sweep.combinations import KeyFilter, expand
from mocoexp.stages.states import StatesStage

IDLE = {
    "+regulariser.imgae.weight=1": "Did you mean regulariser.image.weight?",
    "+efort=2": "Did you mean effort?",
    "+stage.imags.epochs=2": "Did you mean stage.images.epochs?",
    "+method.rigid=false": "no enabled stage of moco_mslr",
    "method=gridding regulariser.image.weight=1": "no enabled stage of gridding",
    "method=extreme_mri regulariser/field=bending": "The method uses regulariser.image.",
    "method=extreme_mri +training=own": "training would change nothing",
    "stage.template.enabled=false stage.template.epochs=2": "the stage template is not enabled",
}
USED = [
    "method=xd_grasp regulariser/temporal=differences regulariser.image.weight=1",
    "method=moco_mslr stage.template.enabled=false stage.images.epochs=2",
    "method=mbdl_spatial training=phantoms network.width=4 training.phantom.coils=2",
    "experiment=mbdl_still network.width=4",
    "method=gridding +tag=a hydra.run.dir=outputs/${tag} seed=1",
    "method=gridding +n=2 +twice=${n} seed=${oc.select:twice,0}",
]


def check(line, config_dir=None):
    config = Composer(config_dir).compose(line.split())
    before = OmegaConf.to_container(config)
    Effects(config, resolve(config)).refuse_idle(line.split())
    assert OmegaConf.to_container(config) == before


@pytest.mark.parametrize("line", IDLE)
def test_a_key_that_changes_nothing_is_refused(line):
    with pytest.raises(InputError) as error:
        check(line)
    assert IDLE[line] in str(error.value)


@pytest.mark.parametrize("line", USED)
def test_a_key_that_something_refers_to_is_taken(line):
    check(line)


@pytest.mark.parametrize(
    "slip", ["regulariser: {fild: {weight: 1}}", "stage: {imges: {epochs: 1}}"]
)
def test_a_misspelt_name_in_a_users_file_is_refused(slip, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text(f"# @package _global_\n{slip}")
    with pytest.raises(InputError, match="Did you mean"):
        check("experiment=mine", tmp_path)


def test_a_key_that_a_stage_says_it_ignores_is_refused_also_through_an_alias(monkeypatch):
    ignored = {"regulariser.levels": "it is moot"}
    monkeypatch.setattr(StatesStage, "ignored_keys", lambda *_: ignored)
    check("method=l1_wavelet regulariser.image.weight=1")
    with pytest.raises(InputError, match="levels would change nothing: it is moot"):
        check("method=l1_wavelet regulariser.image.levels=2")


def test_a_sweep_drops_a_key_where_it_is_idle_and_refuses_one_that_always_is():
    keys, weights = KeyFilter(Composer()), "regulariser.field.weight=1,2"
    assert keys.apply(expand(["method=extreme_mri,moco_mslr", weights], [])) == [
        ["method=extreme_mri"],
        ["method=moco_mslr", "regulariser.field.weight=1"],
        ["method=moco_mslr", "regulariser.field.weight=2"],
    ]
    with pytest.raises(InputError, match="would change nothing"):
        keys.apply(expand(["method=extreme_mri,gridding", weights], []))
