import argparse
import json
import os
import tempfile
from pathlib import Path

from benchmarks.scaling import measure
from benchmarks.scaling.page import write_page

EXPERIMENTS = {"busy": measure.busy, "throughput": measure.throughput, "growth": measure.growth}
RESULTS = Path(__file__).with_name("results.json")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling")
    parser.add_argument("--only", nargs="*", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory(prefix="mpp-scaling-") as folder:
            results[name] = EXPERIMENTS[name](Path(folder))
        results["cores"] = os.cpu_count()
        RESULTS.write_text(json.dumps(results) + "\n")
    if results.keys() >= EXPERIMENTS.keys():
        write_page(results)
