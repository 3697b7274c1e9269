import os
import sys
from pathlib import Path

# For `benchmarks` and `examples`. It goes last, so that the installed cdlkeras is what is tested.
sys.path.append(str(Path(__file__).parent.parent))

# Under another backend, nothing may need TensorFlow. This makes its import fail.
if os.environ.get("KERAS_BACKEND", "tensorflow") != "tensorflow":
    sys.modules["tensorflow"] = None
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The tests' models are so small that compiling would take most of the time.
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

# Parallel test processes already fill the cores, and idle threads would only spin.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("TF_NUM_INTRAOP_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
