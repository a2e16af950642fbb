"""Any regulariser works with any solver, or is refused before data are read."""

import pytest
import torch

from mocoexp.errors import InputError
from mocoexp.models.regularisers.smoothness import BendingEnergy, Sliding
from mocoexp.pipeline.config.composing import CONF, Composer, resolve
from mocoexp.pipeline.run.plan import plan_steps
from mocoexp.stages.compensated import CompensatedStage
from mocoexp.stages.least_squares import LeastSquaresStage
from mocoexp.stages.states import StatesStage

IMAGE = sorted(path.stem for path in (CONF / "regulariser" / "image").glob("*.yaml"))


def last_stage(*overrides):
    return plan_steps(resolve(Composer().compose(overrides)))[-1].make_stage()


def fitted(stage, data):
    stage.attach(data, {}, seed=0)
    if isinstance(stage, StatesStage):
        stage.on_train_start()
    for index in range(stage.n_items):
        stage.training_step(torch.tensor([index]), index)
    return stage.outputs()["movie"].frame(0)


@pytest.mark.parametrize("name", IMAGE)
def test_every_image_regulariser_acts_in_every_solver_or_is_refused(name, tiny_acquisition):
    regulariser = last_stage("method=l1_wavelet", f"regulariser/image={name}").regulariser
    assert regulariser.weight < 0.2, "this weight is in the units of the motion stages"
    makers = [
        lambda: StatesStage(regulariser, "none", solver="fista"),
        lambda: StatesStage(regulariser, "none", solver="primal_dual"),
    ]
    if name in ("tikhonov", "factors"):
        makers.append(lambda: LeastSquaresStage(regulariser))
    else:
        with pytest.raises(InputError, match="tikhonov"):
            LeastSquaresStage(regulariser)
    for make in makers:
        penalties = []
        for regulariser.weight in (0.0, 0.05):
            penalties.append(regulariser.penalty(fitted(make(), tiny_acquisition)[None], 2))
        assert penalties[1] < 0.98 * penalties[0]
    # The motion and low-rank stages take its gradient instead.
    image = tiny_acquisition.gridded()[None].requires_grad_()
    assert 0 < torch.autograd.grad(regulariser(image, 2), image)[0].norm() < torch.inf


@pytest.mark.parametrize("stage", [StatesStage, CompensatedStage, LeastSquaresStage])
@pytest.mark.parametrize(
    "regulariser", [BendingEnergy(1), Sliding(1, 1)], ids=["bending", "sliding"]
)
def test_a_penalty_without_a_proximal_step_is_refused_by_the_constructor(stage, regulariser):
    with pytest.raises(InputError, match=r"proximal step|tikhonov"):
        stage(regulariser)


def test_total_variation_keeps_its_weight_in_the_motion_methods():
    settings = resolve(Composer().compose(["method=moco_mslr", "regulariser/image=tv"]))
    assert settings["regulariser"]["image"]["weight"] == 0.3
