"""Running `rank.py` under Debian's Open MPI or MPICH, and reading what its ranks were given."""

import json
import os
import shutil
from pathlib import Path

from tests.support import need, wait_for

RANK = Path(__file__).with_name("rank.py")


def mpi_environment(folder, mpi):
    """Return the variables with which `mpirun` is that of this MPI, as after loading its module."""
    if mpi == "openmpi":
        need("mpirun")
        root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
        # Ranks spin while they wait, and probing for networks that aren't there takes a second.
        return root | {
            "OMPI_MCA_mpi_yield_when_idle": "1",
            "OMPI_MCA_pml": "ob1",
            "OMPI_MCA_btl": "self,vader,tcp",
        }
    need("mpiexec.hydra")
    (folder / "mpich").mkdir()
    for name, program in (("mpirun", "mpiexec.hydra"), ("hydra_pmi_proxy", "hydra_pmi_proxy")):
        (folder / "mpich" / name).symlink_to(shutil.which(program))
    return {"PATH": f"{folder / 'mpich'}:{os.environ['PATH']}"}


def ranks_in(directory, count):
    """Wait until so many ranks run at once in a run's work directories, and return them by trial."""
    wait_for(lambda: len(list(directory.glob("work/*/rank-*.json"))) >= count, f"{count} ranks", 150)
    trials = {}
    for path in sorted(directory.glob("work/*/rank-*.json")):
        trials.setdefault(int(path.parent.name), []).append(json.loads(path.read_text()))
    return trials
