import subprocess
import sys

# A limit on file size fails writes as a full disk does. The fault was a crash, hence the process.
SCRIPT = """
import resource, sys
from pathlib import Path
import numpy as np
from mocoexp.data.writers.hdf5 import create_hdf5

for limit in range(2_000, 140_000, 6_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        with create_hdf5(Path(sys.argv[1])) as file:
            frames = file.create_dataset("frames", (16, 32, 28), "f4")
            for frame in range(16):
                frames[frame] = 1
            file.create_dataset("packed", data=np.random.rand(5000), compression=1)
        print("written")
    except OSError:
        print("refused")
"""


def test_a_full_disk_raises_wherever_it_strikes(tmp_path):
    command = [sys.executable, "-B", "-c", SCRIPT, tmp_path / "file.h5"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.split()[:10] == ["refused"] * 10 and done.stdout.split()[-1] == "written"
