"""Credentials for mutual TLS: one text with a private key and its self-signed certificate, for all roles."""

import datetime
import os
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

from mpp_dist.errors import StudyError
from mpp_dist.system.atomic import publish_file

_MAX_BYTES = 100_000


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


def security(credentials: str) -> Security:
    """Return Dask's settings for accepting only peers that hold the same credentials."""
    certificate = credentials[credentials.index("-----BEGIN CERTIFICATE-----") :]
    roles = {
        f"tls_{role}_{part}": text
        for role in ("client", "scheduler", "worker")
        for part, text in (("key", credentials), ("cert", certificate))
    }
    return Security(require_encryption=True, tls_ca_file=certificate, **roles)
