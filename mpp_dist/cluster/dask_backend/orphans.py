"""Ends a simulation on a standing cluster when its run has no coordinator."""

import asyncio
from pathlib import Path

from distributed import Client

from mpp_dist.cluster import agent
from mpp_dist.cluster.dask_backend.contact import contact
from mpp_dist.cluster.dask_backend.nodes import connection_fault, list_workers
from mpp_dist.cluster.worker_run import in_thread
from mpp_dist.errors import RunError
from mpp_dist.study import Study

_TIMEOUT = 10.0


def end_orphan(study: Study, run: str, trial_id: int, reason: str) -> None:
    """Have every worker of the study's scheduler end this trial. Raise RunError if any can't be told."""
    named = study.cluster.credentials
    address, security = contact(
        study.cluster.address or "", study.folder / Path(named).expanduser() if named else None
    )

    async def tell() -> None:
        await list_workers(address, security)  # This fails at once if there is no scheduler.
        async with Client(address, security=security, asynchronous=True, set_as_default=False) as client:
            await client.run(agent.end_trial, run, trial_id, reason)

    try:
        # The caller's thread may have an event loop of its own, as in a notebook.
        in_thread(lambda: asyncio.run(asyncio.wait_for(tell(), _TIMEOUT))).result()
    except Exception as error:
        raise RunError(f"the workers of {address} can't be reached ({connection_fault(error)})") from error
