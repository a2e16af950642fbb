"""An object whose signal is known anywhere in k-space, and files as scanners write them."""

import struct

import h5py
import ismrmrd.hdf5
import numpy as np
import pytest

from mocoexp.errors import InputError

SECRET = "Zaphod^Beeblebrox"
# Centre in fields of view, width, and brightness. No mirror or turn leaves them alike.
BLOBS = (
    ((0.0, 0.02, 0.0), 0.10, 1.0),
    ((0.30, 0.12, -0.2), 0.035, 1.0),
    ((-0.14, 0.31, 0.15), 0.035, 0.8),
    ((-0.28, -0.2, 0.05), 0.04, 0.6),
)


def signal(k, n_coils=3):
    """(coils, ...) at (..., D) cycles per field of view. Each blob has a gain in each coil."""
    k, n_axes = np.asarray(k, float), np.shape(k)[-1]
    parts = [
        level
        * width**n_axes
        * np.exp(-2 * (np.pi * width) ** 2 * (k**2).sum(-1) - 2j * np.pi * k @ centre[:n_axes])
        for centre, width, level in BLOBS
    ]
    gains = np.random.default_rng(0).uniform(0.5, 1, (n_coils, len(BLOBS)))
    gains = gains * np.exp(1j * np.arange(n_coils))[:, None]
    return np.tensordot(100 * gains, parts, 1).astype(np.complex64)


def as_points(k):
    return np.stack([k.real, k.imag], -1)


def diameters(angles, n=24):
    return as_points(np.exp(1j * np.asarray(angles))[:, None] * np.arange(-n, n) / 2)


def golden(count=60, n=24):
    return diameters(np.radians(111.24611797498108) * np.arange(count), n)


def arms(count=10, n_samples=240, turns=2, n=24):
    along = np.linspace(0, 1, n_samples)
    turn = turns * along + np.arange(count)[:, None] / count
    return as_points(n / 2 * along * np.exp(2j * np.pi * turn))


def lines(rows, n=24):
    """Cartesian lines with twofold oversampling."""
    return as_points(np.arange(-n, n) / 2 + 1j * np.asarray(rows)[:, None])


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).astype("f4").view("c8")[..., 0]


def refusal(cause):
    """As `pytest.raises`, but blind to the notes below the message, which name most keys."""
    return pytest.raises(InputError, match=rf"\A[^\n]*(?:{cause})")


def assert_reads(scan, k, values=None):
    """The scan has the trajectory `k`, and the object's signal there."""
    np.testing.assert_allclose(scan.trajectory, k, atol=2e-3)
    values = signal(k) if values is None else values
    np.testing.assert_allclose(scan.kspace.read(0, len(k)), values, atol=2e-4 * abs(values).max())


def header(encoded=(24, 24, 1), image=(24, 24, 1), kind="radial", mm=None, rest="", **facts):
    """mm: the two fields of view, if the voxels are not 10 mm. facts: vendor, tr_ms, centre."""

    def space(name, sizes, lengths):
        parts = [
            f"<{part}><x>{x}</x><y>{y}</y><z>{z}</z></{part}>"
            for part, (x, y, z) in (("matrixSize", sizes), ("fieldOfView_mm", lengths))
        ]
        return f"<{name}>{''.join(parts)}</{name}>"

    mm = mm or [np.multiply(10, sizes) for sizes in (encoded, image)]
    centre = f"<center>{facts.get('centre', 0)}</center>"
    return (
        f"<ismrmrdHeader><subjectInformation><patientName>{SECRET}</patientName>"
        "</subjectInformation><acquisitionSystemInformation><systemVendor>"
        f"{facts.get('vendor', '')}</systemVendor></acquisitionSystemInformation><encoding>"
        f"{space('encodedSpace', encoded, mm[0])}{space('reconSpace', image, mm[1])}"
        f"<encodingLimits><kspace_encoding_step_1>{centre}</kspace_encoding_step_1>"
        f"</encodingLimits><trajectory>{kind}</trajectory>{rest}</encoding>"
        f"<sequenceParameters><TR>{facts.get('tr_ms', 4)}</TR></sequenceParameters></ismrmrdHeader>"
    )


def acquisitions(values, points=None, flags=(), **fields):
    """ISMRMRD records of (coils, readouts, samples). A field has one value, or one a readout."""
    records = np.zeros(values.shape[1], ismrmrd.hdf5.acquisition_dtype)
    head = records["head"]
    head["active_channels"], _, head["number_of_samples"] = values.shape
    head["read_dir"], head["phase_dir"], head["slice_dir"] = np.eye(3)
    head["flags"] = sum(1 << flag - 1 for flag in flags)
    points = np.zeros((*values.shape[1:], 0)) if points is None else points
    head["trajectory_dimensions"] = points.shape[2]
    short = {"line": "kspace_encode_step_1", "partition": "kspace_encode_step_2"}
    for name, value in fields.items():
        (head if name in head.dtype.names else head["idx"])[short.get(name, name)] = value
    for index, record in enumerate(records):
        record["data"] = values[:, index].astype("c8").ravel().view("f4")
        record["traj"] = points[index].astype("f4").ravel()
    return records


def write_mrd(path, *parts, xml=None, group="dataset", ticks=4):
    records = np.concatenate(parts)
    records["head"]["acquisition_time_stamp"] = np.rint(500 + ticks * np.arange(len(records)))
    with h5py.File(path, "a") as file:
        file.pop(group, None)
        file[f"{group}/data"] = records
        file[f"{group}/xml"] = [(xml or header()).encode()]
    return path


def protocol(base=24, fov_mm=240, trajectory=1, sequence="gre", more="", version="E11"):
    """A Siemens protocol with the patient's name, and a first list of settings that is not it."""
    settings = (
        f'tSequenceFileName\t = \t"%CustomerSeq%\\{sequence}"\n'
        f'tProtocolName = "{SECRET}"\n'
        f"sKSpace.lBaseResolution\t = \t{base}\nsKSpace.lPhaseEncodingLines = {base}\n"
        f"sKSpace.ucTrajectory = {trajectory:#x}\nalTR[0] = 5000\n{more}"
        f"sSliceArray.asSlice[0].dReadoutFOV = {fov_mm}\n"
        f"sSliceArray.asSlice[0].dPhaseFOV = {fov_mm}.0\nsSliceArray.asSlice[0].dThickness = 80\n"
    )
    decoy = "### ASCCONV BEGIN ###\nsKSpace.lBaseResolution = 7\n### ASCCONV END ###"
    parts = {
        "Config": f'<ParamString."tPatientName"> {{ "{SECRET}" }}\n{decoy}',
        "Dicom": f'<ParamString."SoftwareVersions"> {{ "syngo MR {version}" }}',
        "MeasYaps": f"### ASCCONV BEGIN ###\n{settings}### ASCCONV END ###",
    }
    body = b"".join(
        name.encode() + b"\0" + struct.pack("<I", len(text)) + text.encode()
        for name, text in parts.items()
    ).ljust(10240)
    return struct.pack("<II", 8 + len(body), len(parts)) + body


# Bits of a Siemens block's mask.
END, SIGNAL, REFERENCE, REFLECT, NOISE = 0, 5, 22, 24, 25


def siemens_head(older=False, bits=(), shape=(0, 0), length=0, time=0, counters=(), **more):
    """counters: line, average, slice, partition, echo, phase, repetition, set, segment, Ida to Ide.

    more: centres, position and quaternion.
    """
    column, line, partition = more.get("centres", (0, 0, 0))
    start = struct.pack("<IiIII", length, 77, 1, time, 0) + bytes(0 if older else 20)
    middle = struct.pack("<QHH", sum(1 << bit for bit in bits), shape[1], shape[0])
    middle += struct.pack("<14H", *(*counters, *[0] * 14)[:14])
    middle += struct.pack("<4xH10xHH", column, line, partition) + bytes(16 * older)
    place = struct.pack("<7f", *more.get("position", (0, 0, 0)), *more.get("quaternion", [0] * 4))
    return (start + middle + place).ljust(128 if older else 192, b"\0")


def siemens_blocks(values, counters=None, older=False, ticks=2, **fields):
    """The bytes of each readout's block. A tick is 2.5 ms."""
    blocks = []
    for index, readout in enumerate(values.transpose(1, 0, 2)):
        own = () if counters is None else counters[index]
        head = siemens_head(
            older, shape=readout.shape, time=900 + round(ticks * index), counters=own, **fields
        )
        gap = head if older else bytes(32)
        channels = b"".join(gap + coil.astype("<c8").tobytes() for coil in readout)
        blocks.append(channels if older else head + channels)
    return blocks


def write_siemens(path, *measurements, older=False):
    """measurements: (protocol, blocks) for each."""
    end = siemens_head(older, [END], length=192)
    bodies = [text + b"".join(blocks) + end for text, blocks in measurements]
    table, content = struct.pack("<II", 0, len(bodies)), b""
    for body in bodies:
        table += struct.pack(
            "<IIQQ64s64s", 1, 1, 10240 + len(content), len(body), SECRET.encode(), b""
        )
        content += body + bytes(-len(body) % 512)
    path.write_bytes(bodies[0] if older else table.ljust(10240, b"\0") + content)
    return path
