import numpy as np

from mocoexp.data.scan import ArrayReadouts, CalibrationLines
from mocoexp.prepare.jsense import jsense
from mocoexp.prepare.reference_lines import reference_centre
from tests.data.scanners import lines


def test_a_calibration_scan_gives_the_maps_of_the_mixed_coils():
    places = np.stack(np.meshgrid(*[np.arange(-12, 12) / 24] * 2, indexing="ij"), -1)
    body = np.exp(-((np.linalg.norm(places - 0.03, axis=-1) / 0.33) ** 6))
    maps = np.exp(np.moveaxis(places @ [[1.5, -1 + 1j, 0.3j], [1j, 1, -1.5]], -1, 0))
    k = lines(np.arange(-8, 8)).astype(np.float32)
    waves = np.exp(-2j * np.pi * np.einsum("rsd,xyd->rsxy", k, places))
    scan = CalibrationLines(ArrayReadouts(np.einsum("rsxy,cxy->crs", waves, maps * body)), k)
    mixture = np.array([[1, 1j, 0], [0, 0.5, 1]], np.complex64)
    found = jsense(*reference_centre(scan, mixture, [12, 12]), (24, 24)).dense((24, 24)).numpy()
    true = np.tensordot(mixture, maps, 1)
    agreement = np.abs((found.conj() * true).sum(0)) / np.linalg.norm(true, axis=0)
    assert agreement[body > 0.3].min() > 0.995
