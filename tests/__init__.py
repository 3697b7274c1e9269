import os
import sys
from pathlib import Path

# For `benchmarks` and `examples`. It goes last, so that the installed cdlkeras is what is tested.
sys.path.append(str(Path(__file__).parent.parent))

# Parallel test processes already fill the cores, and idle threads would only spin.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
