"""Checks an uploaded study in a process of its own, because the service must not import users' code."""

import socket
import sys
from pathlib import Path

from mpp_dist.errors import MppError
from mpp_dist.simulation.packaging.packing import load_valid, pack
from mpp_dist.simulation.simulator import Simulator, UnfitHostError
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import load_study
from mpp_dist.warm_start import read_study_start


def _validate(file: Path, scratch: Path, *, runs_here: bool) -> str:
    """Return what is wrong with the study, or an empty string."""
    try:
        study = load_study(file)
        package = pack(study, ship=not runs_here)
        read_study_start(study)
        load_valid(study)
        if runs_here:
            simulator = Simulator(package, Store(scratch), worker=socket.gethostname())
            try:
                simulator.verify()
            finally:
                simulator.close()
    except UnfitHostError as error:
        return f"simulation: {error}"
    except MppError as error:
        return str(error)
    return ""


if __name__ == "__main__":
    study_file, scratch_folder, verdict_file, where = sys.argv[1:]
    verdict = _validate(Path(study_file), Path(scratch_folder), runs_here=where == "here")
    Path(verdict_file).write_bytes(verdict.encode(errors="backslashreplace") + b"\n")
