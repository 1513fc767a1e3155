"""Turns the address that a user gives into a full one, with the security settings to reach it."""

import re
from pathlib import Path
from typing import NamedTuple

import dask.config
from distributed import Client, Security

from mpp_dist.cluster.dask_backend.credentials import default_file, named_file, read_credentials, security
from mpp_dist.errors import StudyError

__all__ = ["Client", "Contact", "contact", "contact_of_client", "credentials_for"]

DEFAULT_PORT = 8786

_ADDRESS = re.compile(
    r"(?:(?P<scheme>tls|tcp)://)?(?P<host>[\w.-]+|\[[\da-fA-F:.]+\])(?::(?P<port>\d{1,5}))?/?"
)


class Contact(NamedTuple):
    address: str
    security: Security


def contact(address: str, credentials: Path | None) -> Contact:
    """Return how to reach a scheduler. It uses TLS unless the address says tcp:// or no credentials exist."""
    parts = _ADDRESS.fullmatch(address.strip())
    if parts is None or not 0 < int(parts["port"] or DEFAULT_PORT) < 2**16:
        raise StudyError(f"{address!r} is no scheduler's address; write it as tls://HOST:PORT")
    scheme, place = parts["scheme"], f"{parts['host']}:{parts['port'] or DEFAULT_PORT}"
    file = credentials_for(address, credentials)
    if file is not None:
        return Contact(f"tls://{place}", security(read_credentials(file)))
    if credentials is not None:
        raise StudyError(f"credentials are for tls://, but the address is {address}; change one of them")
    return Contact(f"{scheme or ('tls' if _dask_has_tls() else 'tcp')}://{place}", Security())


def contact_of_client(client: Client) -> Contact:
    """Return the address and security settings of the user's own client."""
    if not isinstance(client, Client):
        raise StudyError(f"client must be a distributed.Client, got {type(client).__name__}")
    if client.scheduler is None or client.asynchronous:
        raise StudyError("client is closed or asynchronous; give a running, blocking distributed.Client")
    return Contact(str(client.scheduler.address), client.security)


def credentials_for(address: str, given: Path | None) -> Path | None:
    """Return the credentials file for `address`, or None if Dask's own settings apply."""
    scheme = address.strip().rpartition("://")[0]
    if scheme not in ("", "tls"):
        return None
    if named := named_file(given):
        return named
    if _dask_has_tls():
        return None
    return default_file() if scheme or default_file().exists() else None


def _dask_has_tls() -> bool:
    return bool(dask.config.get("distributed.comm.tls.ca-file", None))
