"""The program of a local worker. It ends when the pipe from the coordinator closes, for whatever reason."""

import asyncio
import json
import os
import sys
import threading

from mpp_dist.cluster import agent
from mpp_dist.cluster.dask_backend.credentials import security
from mpp_dist.cluster.dask_backend.nodes import LOOPBACK, work


def main() -> None:
    name, threads = sys.argv[1:]
    introduction = sys.stdin.readline()
    if not introduction:
        return
    address, credentials = json.loads(introduction)
    threading.Thread(target=_exit_with_the_coordinator, daemon=True).start()
    asyncio.run(
        work(address, security(credentials), name=name, threads=int(threads), host=LOOPBACK, say=print)
    )


def _exit_with_the_coordinator() -> None:
    sys.stdin.read()
    try:
        agent.close_all()
    finally:
        os._exit(0)
