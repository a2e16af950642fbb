"""Former names of what `frame_terms` holds."""

from mocoexp.stages.common.frame_terms import FrameTerm as FrameMisfit
from mocoexp.stages.common.frame_terms import WholeScanTerm as WholeMisfit
from mocoexp.stages.common.frame_terms import data_energy, sampling_norm

Misfit = FrameMisfit | WholeMisfit

__all__ = ["FrameMisfit", "Misfit", "WholeMisfit", "data_energy", "sampling_norm"]
