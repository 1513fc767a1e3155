"""An MPI program: `rank.py openmpi|mpich [FILE]`. It calls the library directly, so it needs no compiler.

Each rank writes what it was given to rank-N.json, and then waits until FILE exists.
"""

import ctypes
import json
import os
import socket
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    if sys.argv[1] == "openmpi":
        mpi = ctypes.CDLL("libmpi.so.40", ctypes.RTLD_GLOBAL)
        world = ctypes.byref(ctypes.c_char.in_dll(mpi, "ompi_mpi_comm_world"))
    else:
        mpi, world = ctypes.CDLL("libmpich.so.12", ctypes.RTLD_GLOBAL), 0x44000000
    rank, size = ctypes.c_int(), ctypes.c_int()
    mpi.MPI_Init(None, None)
    mpi.MPI_Comm_rank(world, ctypes.byref(rank))
    mpi.MPI_Comm_size(world, ctypes.byref(size))
    mpi.MPI_Barrier(world)
    names = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "OMP_NUM_THREADS", "MPP_HOSTS", "SLURM_JOB_ID")
    facts = {"host": socket.gethostname(), "size": size.value, "cpus": sorted(os.sched_getaffinity(0))}
    Path(f"draft-{rank.value}").write_text(json.dumps(facts | {name: os.environ.get(name) for name in names}))
    Path(f"draft-{rank.value}").replace(f"rank-{rank.value}.json")
    while not all(map(os.path.exists, sys.argv[2:])):
        time.sleep(0.1)
    mpi.MPI_Finalize()
    if rank.value == 0:
        Path("results.json").write_text(json.dumps({"a": size.value, "b": 0}))
