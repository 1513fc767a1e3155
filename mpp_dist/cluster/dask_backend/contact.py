"""How to reach a scheduler: its full address, and the credentials for mutual TLS.

The credentials are one text with a private key and its self-signed certificate, which serves all roles.
"""

import datetime
import os
import re
from pathlib import Path
from typing import NamedTuple

import dask.config
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Client as Client
from distributed import Security

from mpp_dist.cluster.dask_backend.nodes import security
from mpp_dist.errors import StudyError
from mpp_dist.study import Study
from mpp_dist.system.atomic import publish_file

DEFAULT_PORT = 8786

_ADDRESS = re.compile(
    r"(?:(?P<scheme>tls|tcp)://)?(?P<host>[\w.-]+|\[[\da-fA-F:.]+\])(?::(?P<port>\d{1,5}))?/?"
)
_MAX_BYTES = 100_000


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


def contact_of_study(study: Study) -> Contact:
    address, file = study.cluster.address, study.cluster.credentials
    if address is None:
        raise StudyError('cluster.address: is missing for kind = "scheduler"; add it, or give --scheduler')
    return contact(address, None if file is None else study.folder / Path(file).expanduser())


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


def named_file(given: Path | None) -> Path | None:
    """Return the credentials file that the user named in a flag, the study or the environment, if any."""
    named = given or os.environ.get("MPP_CREDENTIALS")
    return Path(named).expanduser() if named else None


def default_file() -> Path:
    return Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config", "mpp-dist", "credentials.pem")


def ensure_credentials(file: Path) -> str:
    """Read the file, creating it first if it is missing. Two processes that race get the same text."""
    if not os.path.lexists(file):
        try:
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            publish_file(file, new_credentials().encode(), mode=0o600)
        except OSError as error:
            raise StudyError(
                f"can't write the credentials {file}: {error.strerror}. Give --credentials another place."
            ) from None
    return read_credentials(file)


def new_credentials() -> str:
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "mpp-dist")])
    now = datetime.datetime.now(datetime.UTC)
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        # It is backdated for nodes whose clocks run behind, and valid for longer than any run.
        .not_valid_before(now - datetime.timedelta(days=1))
        .not_valid_after(now + datetime.timedelta(days=3650))
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return (private + certificate.public_bytes(pem)).decode()


def read_credentials(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            data = stream.read(_MAX_BYTES)
        x509.load_pem_x509_certificate(data)
        serialization.load_pem_private_key(data, password=None)
        return data.decode("ascii")
    except OSError as error:
        raise StudyError(
            f"can't read the credentials {file}: {error.strerror}. Copy the file that `mpp scheduler` wrote."
        ) from None
    except (ValueError, TypeError):
        raise StudyError(f"{file} holds no credentials. Copy the file that `mpp scheduler` wrote.") from None
