import h5py
import pytest
import torch

from mocoexp.models.mslr import MslrImages
from mocoexp.models.storage import read_model, write_model
from mocoexp.operators.blocks import BlockLayout, synthesise

matrices = pytest.mark.parametrize("matrix", [(13, 10), (8, 7, 11)])


def random_images(matrix, taper_edges=False):
    images = MslrImages(matrix, 3, [4, 8], taper_edges)
    generator = torch.Generator().manual_seed(0)
    for factor in images.parameters():
        factor.data.normal_(generator=generator)
    return images


@matrices
def test_one_frame_in_place_equals_the_differentiable_batch(matrix):
    images = random_images(matrix)
    batch = images(torch.tensor([2.9, 0.0]))
    assert batch.requires_grad
    torch.testing.assert_close(torch.stack([images.image(2), images.image(0)]), batch)


@matrices
@pytest.mark.parametrize("taper_edges", [False, True])
def test_exported_factors_give_the_same_frame_under_tapered_windows(matrix, taper_edges):
    images = random_images(matrix, taper_edges)
    before = images.image(1)
    frame = sum(
        synthesise(
            spatial[None],
            temporal[1].reshape(1, 1, *spatial.shape[: len(matrix)]),
            BlockLayout(matrix, width, taper_edges=True),
        )[0]
        for width, (spatial, temporal) in zip([4, 8], images.extreme_factors(), strict=True)
    )
    inside = (slice(None) if taper_edges else slice(1, -1),) * len(matrix)
    torch.testing.assert_close(frame[inside], before[inside])
    torch.testing.assert_close(images.image(1), before)


def test_survives_a_file(tmp_path):
    images = random_images((13, 10), taper_edges=True)
    with h5py.File(tmp_path / "model.h5", "w") as file:
        write_model(file, images)
        torch.testing.assert_close(read_model(file).image(1), images.image(1))
