"""Movies made of the phantom's own images and fields, which need no fit."""

import pytest
import torch

from mocoexp.data.geometry import Geometry
from mocoexp.data.phantom import simulate
from mocoexp.models.aligned_states import ResolvedMovie
from mocoexp.models.states import StateFields, StateImages
from mocoexp.operators.grids import positions


@pytest.fixture(scope="session")
def true_movie():
    """`true_movie(**keys)` gives a phantom's scan, a movie of its truth, and its geometry."""

    def make(matrix, frames, frame_s, **keys):
        bodies, acquire = [], simulate.Scanner.acquire

        def watched(scanner, image_at, *arguments):
            bodies.append(image_at.__self__)
            return acquire(scanner, image_at, *arguments)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(simulate.Scanner, "acquire", watched)
            keys = {"coils": 1, "step_s": frame_s} | keys
            scan = simulate.make_phantom(matrix, frames, frame_s, **keys)
        points, numbers = positions(matrix), torch.arange(frames)
        fields = [bodies[0].field(points.flatten(1), (t + 0.5) * frame_s) for t in range(frames)]
        motion = StateFields(torch.stack(fields).view(frames, *points.shape), numbers)
        images = StateImages(torch.from_numpy(scan.truth.images) + 0j, numbers)
        geometry = Geometry(matrix, frames, scan.voxel_mm, frame_s, directions=scan.directions)
        return scan, ResolvedMovie(frames, images, motion), geometry

    return make
