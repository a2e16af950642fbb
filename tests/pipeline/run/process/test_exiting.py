import subprocess
import sys

import pytest

PROGRAM = """
import gc, os, sys
from mocoexp.pipeline.run.process.exiting import hasten_exit

class Cycle:
    def __del__(self, write=os.write):
        write(1, b"collected")

sys.modules[sys.argv[1]] = os
hasten_exit()
cycle = Cycle()
cycle.itself = cycle
gc.freeze()
"""


@pytest.mark.parametrize(("module", "said"), [("triton", b"collected"), ("another", b"")])
def test_the_last_collection_is_skipped_unless_triton_would_complain(module, said):
    assert subprocess.check_output([sys.executable, "-c", PROGRAM, module]) == said
