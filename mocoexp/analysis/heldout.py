"""A score without truth: how well a movie predicts readouts that no fit has seen."""

from __future__ import annotations

import torch

from mocoexp.errors import InputError
from mocoexp.models.movie import Movie
from mocoexp.operators.grids import resize_fourier
from mocoexp.prepare.acquisition import Acquisition


@torch.no_grad()
def heldout_error(movie: Movie, acquisition: Acquisition) -> float:
    """min over g ≥ 0 of ‖√W (g A x - y)‖ / ‖√W y‖ on the held-out readouts; 0 is perfect.

    With the density weights W this is, by Parseval's theorem, the relative error of the images,
    plus the noise of the data. As in PSNR, one gain g for the whole movie is free. Each readout
    is predicted from the time step that holds it, on the output grid.
    """
    data = acquisition.on_matrix(acquisition.geometry.matrix)
    held = (~data.fitted).nonzero()[:, 0]
    n_steps = movie.steps_per_frame
    if data.states is None:
        held = held[held < data.n_frames * data.readouts_per_frame]
        steps = ((held + 1) * n_steps - 1) // data.readouts_per_frame
    else:
        steps = data.states[held] * n_steps
    if not len(held):
        raise InputError("No readout of any frame is held out. Raise dataset.holdout, say to 0.1.")

    sums = torch.zeros(3, dtype=torch.float64, device=data.device)
    for step in steps.unique():
        samples = data.held_out(held[steps == step])
        time = ((step[None] + 0.5) / n_steps).to(movie.device)
        image = resize_fourier(movie(time), data.matrix).to(data.device)
        root = samples.weights.sqrt()[:, None]
        predicted = torch.view_as_real(root * data.sense(samples).forward(image)).double()
        measured = torch.view_as_real(root * samples.kspace).double()
        pairs = ((predicted, predicted), (predicted, measured), (measured, measured))
        sums += torch.stack([(first * second).sum() for first, second in pairs])
    predicted_energy, overlap, measured_energy = sums.clamp(min=1e-100)
    return float((1 - overlap**2 / (predicted_energy * measured_energy)).clamp(min=0).sqrt())
