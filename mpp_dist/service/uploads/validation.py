"""Checks an uploaded study in a process of its own, because the service must not import users' code."""

import contextlib
import socket
import sys
from pathlib import Path

from mpp_dist.errors import MppError
from mpp_dist.simulation.packaging.packing import load_valid, pack_study
from mpp_dist.simulation.simulator import Simulator, UnfitHostError
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import load_study
from mpp_dist.warm_start import read_study_start


def _validate(file: Path, scratch: Path, *, runs_here: bool) -> str:
    """Return what is wrong with the study, or an empty string."""
    table = "simulation"
    try:
        study = load_study(file)
        bundle = pack_study(study, ship=not runs_here)
        read_study_start(study)
        load_valid(study)
        for name, package in bundle.packages.items() if runs_here else ():
            table = study.pipeline[name].table
            with contextlib.closing(Simulator(package, Store(scratch), worker=socket.gethostname())) as slots:
                slots.verify()
    except UnfitHostError as error:
        return f"{table}: {error}"
    except MppError as error:
        return str(error)
    return ""


if __name__ == "__main__":
    study_file, scratch_folder, verdict_file, where = sys.argv[1:]
    verdict = _validate(Path(study_file), Path(scratch_folder), runs_here=where == "here")
    Path(verdict_file).write_bytes(verdict.encode(errors="backslashreplace") + b"\n")
