import argparse
import importlib
import os
import runpy
import shutil
from pathlib import Path

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")

SUITES = (
    "backtest",
    "top",
    "new_items",
    "shop",
    "replay",
    "search",
    "quality",
    "paper",
    "encoders",
    "uncertainty",
    "speed",
    "backends",
    "live",
    "export",
    "export_check",
    "scale",
    "fine_tuning",
    "gpu",
    "release",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description="Measure, and rewrite the tables in docs/. CDLKERAS_DATA names the data.",
    )
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"of {', '.join(SUITES)}")
    parser.add_argument("--resume", action="store_true", help="reuse an earlier run's results")
    parser.add_argument("--seeds", type=int, default=3, help="for the quality tables")
    parser.add_argument("--splits", type=int, default=5, help="for the paper's table")
    parser.add_argument(
        "--keep-peers", action="store_true", help="run only peers that have no row yet"
    )
    parser.add_argument("--text-model", default="Xenova/all-MiniLM-L6-v2")
    parser.add_argument("--against", default="HEAD", help="the commit that `release` compares with")
    options = parser.parse_args()
    if set(options.suites) - set(SUITES):
        parser.error(f"the suites are {', '.join(SUITES)}")
    if "CDLKERAS_DATA" not in os.environ and set(options.suites or SUITES) - {
        "export",
        "export_check",
        "gpu",
        "scale",
    }:
        parser.error("set CDLKERAS_DATA to the folder that docs/benchmarks.md describes")
    if options.suites != ["gpu"]:
        # The peers bring threads of their own, which a threaded BLAS slows down.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if not options.resume:
        shutil.rmtree(importlib.import_module("benchmarks.harness").CACHE, ignore_errors=True)
    for suite in options.suites or SUITES[:-3]:
        importlib.import_module(f"benchmarks.{suite}").run(options)
    if set(options.suites or SUITES) - {"gpu", "release"}:  # which only print
        runpy.run_path(
            str(Path(__file__).parent.parent / "docs" / "generate.py"), run_name="__main__"
        )
