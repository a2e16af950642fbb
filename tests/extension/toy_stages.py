"""Stages from outside the package, as a user would write them. They fit in milliseconds."""

import os
import signal
from pathlib import Path

import torch

from mocoexp import Movie, Stage, StaticImage


class ToyFit(Stage):
    """Adam on one image, frame by frame: the order of the frames and the optimiser both count.

    The variable TOY_TROUBLE, such as `kill@3`, plays the outside world in that epoch.
    """

    def __init__(self, epochs: int = 6, lr: float = 0.05, fate: str = "live"):
        super().__init__(epochs)
        self.lr = lr
        self.fate = fate

    def build(self, inputs):
        start = inputs["movie"].images.image if "movie" in inputs else None
        blank = torch.zeros(self.data.matrix, dtype=torch.complex64)
        self.image = StaticImage(blank if start is None else torch.view_as_complex(start))
        self.n_items = self.data.n_frames
        self.shares_items = True

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), self.lr)

    def training_step(self, batch, index):
        if index == 1:
            self._meet_trouble()
        samples = self.data.frames(batch)
        images = self.image(samples.times).expand(len(batch), *self.data.matrix)
        residual = self.data.sense(samples).forward(images) - samples.kspace
        loss = (samples.weights[:, None] * residual.abs().square()).sum()
        optimiser = self.optimizers()
        optimiser.zero_grad()
        self.manual_backward(loss)
        self.sum_over_processes([self.image.image.grad])
        optimiser.step()
        self.record(data=loss * (float("nan") if self.fate == "diverge" else 1))

    def outputs(self):
        return {"movie": Movie(self.data.n_frames, self.image)}

    def curves(self):
        return {
            "profile": {"middle row": self.image.image.detach()[len(self.image.image) // 2, :, 0]}
        }

    def files(self):
        return {"rate.txt": str(self.lr).encode()}

    def _meet_trouble(self):
        trouble, _, epoch = os.environ.get("TOY_TROUBLE", "@0").partition("@")
        if self.fate == "be_killed" or (trouble == "kill" and self.current_epoch + 1 == int(epoch)):
            os.kill(os.getpid(), signal.SIGKILL)
        if trouble == "interrupt" and self.current_epoch + 1 == int(epoch):
            raise KeyboardInterrupt
        if self.fate == "exhaust":
            torch.empty(2**60, dtype=torch.uint8)


class ToyPolish(ToyFit):
    """Goes on from an earlier stage's image. `note` may name a file, as weights would."""

    needs = ("movie",)

    def __init__(
        self, epochs: int = 2, lr: float = 0.01, fate: str = "live", note: Path | None = None
    ):
        super().__init__(epochs, lr, fate)


class ToyTraining(ToyFit):
    """Stands for a network that is trained on other scans."""

    reads_scan = False
