import torch

from mocoexp.stages.levelled_registration import LevelledRegistrationStage, level_brightness


def test_a_gain_is_undone_and_motion_is_not_taken_for_one():
    reference = torch.zeros(20, 20)
    reference[2:18, 2:18] = 1
    moved = reference.clone()
    moved[:6] = 0
    images = torch.stack([0.7 * reference, moved, 1.3 * moved, 0 * moved])
    expected = torch.stack([reference, moved, moved, 0 * moved])
    torch.testing.assert_close(level_brightness(reference, images), expected)
    torch.testing.assert_close(level_brightness(0 * reference, images), images)
    for level, wanted in ((True, expected), (False, images)):
        stage = LevelledRegistrationStage(lambda _, seen, __: seen, level)
        torch.testing.assert_close(stage.registration(reference, images, None), wanted)
