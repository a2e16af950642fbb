"""A regulariser and a motion model from outside the package, and a stage that uses them."""

import torch

import mocoexp


class Pull(mocoexp.Regulariser):
    def penalty(self, values, n_axes):
        return values.abs().square().mean()


class Dimmed(mocoexp.StaticImage):
    """It names no `kind`, and its parent's `settings()` knows nothing of `gain`."""

    def __init__(self, image, gain=1.0):
        super().__init__(image)
        self.gain = gain

    def forward(self, times):
        return self.gain * super().forward(times)


class Speckled(mocoexp.StaticImage):
    """Its random tensor is lost in a file, unless it is a buffer."""

    def __init__(self, image, is_buffer=False):
        super().__init__(image)
        self.is_buffer = is_buffer
        self.register_buffer("speckle", torch.rand(image.shape), persistent=is_buffer)

    def forward(self, times):
        return self.speckle * super().forward(times)


class Drift(mocoexp.MotionModel):
    grid = (2, 2)

    def __init__(self, speed):
        super().__init__()
        self.speed = speed

    def settings(self):
        return {"speed": self.speed}

    def forward(self, times):
        return self.speed * times.view(-1, 1, 1, 1) * torch.ones(2, 2, 2)


class Drifting(mocoexp.Stage):
    def __init__(self, regulariser):
        super().__init__()
        self.regulariser = regulariser

    def build(self, inputs):
        self.image = Dimmed(self.data.gridded(), gain=1 / (1 + self.regulariser.weight))

    def outputs(self):
        return {"movie": mocoexp.Movie(self.data.n_frames, self.image, Drift(0.01))}
