"""Measures the given parts, keeps them in results.json, and writes the page from all that is there."""

import argparse
import json
import os
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.guided.records import current_commit
from benchmarks.scaling import measure
from benchmarks.scaling.page import write_page

PARTS = {name: partial(measure.busy, workload) for name, workload in measure.WORKLOADS.items()}
PARTS |= {"throughput": measure.throughput, "growth": measure.growth}
RESULTS = Path(__file__).with_name("results.json")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument(
        "--only", nargs="*", choices=PARTS, default=list(PARTS), help="with no names, only write the page"
    )
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory(prefix="mpp-scaling-") as folder:
            results[name] = PARTS[name](Path(folder))
        results["cores"] = os.cpu_count()
        results.setdefault("commits", {})[name] = current_commit()
        RESULTS.write_text(json.dumps(results) + "\n")
    if missing := [name for name in PARTS if name not in results]:
        print("Not measured yet:", *missing)
    if results.keys() >= {"throughput", "growth"}:
        write_page(results)
