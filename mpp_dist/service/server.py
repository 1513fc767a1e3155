"""Starts the service's parts in order, and closes them in reverse."""

import contextlib
import errno
import ipaddress
import os
import re
import secrets
import signal
import socket
import ssl
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import uvicorn

from mpp_dist.errors import RunError, StudyError
from mpp_dist.journal.file import JOURNAL
from mpp_dist.service import TOKEN_VARIABLE
from mpp_dist.service.http.app import make_app
from mpp_dist.service.runs.clusters import OwnCluster, ServiceCluster, StandingCluster
from mpp_dist.service.runs.manager import RunManager
from mpp_dist.service.runs.model_cache import ModelCache
from mpp_dist.service.runs.run_cache import RunCache
from mpp_dist.service.runs.run_supervisor import RunSupervisor
from mpp_dist.service.uploads.archives import Limits
from mpp_dist.service.uploads.installer import UploadInstaller
from mpp_dist.system import locks
from mpp_dist.terminal import say

_SHORT_TOKEN = 16
_LOCK_SECONDS = 2.0


@dataclass(frozen=True, kw_only=True)
class ServiceSettings:
    folder: Path
    host: str
    port: int
    public_url: str | None
    token: str | None
    certificate: Path | None
    key: Path | None
    slots: int | None
    scheduler: str | None
    credentials: Path | None
    max_runs: int
    upload_bytes: int


def serve(settings: ServiceSettings) -> None:
    """Serve until a signal arrives. The signal's handler runs, and raises, before anything is closed."""
    # The token is removed because every later process, simulations too, inherits the environment.
    os.environ.pop(TOKEN_VARIABLE, None)
    token = _checked_token(settings.token) if settings.token else secrets.token_hex(24)
    _check_tls(settings.certificate, settings.key)
    if settings.public_url is not None and not re.fullmatch(r"https?://[^\s/?#@]+/?", settings.public_url):
        raise StudyError(
            f"--public-url: expected an address like https://HOST:PORT, got {settings.public_url!r}"
        )
    standing = _standing_cluster(settings)
    folder = settings.folder.expanduser().resolve()
    with contextlib.ExitStack() as stack:
        listener = stack.enter_context(_listen(settings.host, settings.port))
        stack.enter_context(_lock_folder(folder))
        cluster = stack.enter_context(contextlib.closing(standing or OwnCluster(settings.slots)))
        cache = RunCache(folder)
        supervisor = RunSupervisor(cache, cluster, max_runs=settings.max_runs)
        limits = Limits.for_uploads_of(settings.upload_bytes)
        installer = UploadInstaller(folder, supervisor, limits, runs_here=cluster.is_local)
        installer.remove_drafts()
        stack.callback(installer.remove_drafts)
        stack.callback(supervisor.close)
        runs, models = RunManager(cache, supervisor), stack.enter_context(contextlib.closing(ModelCache()))
        configuration = uvicorn.Config(
            make_app(runs, models, installer, token),
            ssl_certfile=settings.certificate,
            ssl_keyfile=settings.key,
            # A log of requests would hold the token of every link that was opened.
            access_log=False,
            log_level="error",
            lifespan="off",
            ws="none",
            server_header=False,
            timeout_graceful_shutdown=1,
        )
        # A script's background job ignores SIGINT. Uvicorn stops on it all the same, and would exit with 0.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signal.signal(signal.SIGHUP, lambda *_: signal.raise_signal(signal.SIGTERM))
        _announce(settings, listener, folder, token)
        supervisor.start()
        uvicorn.Server(configuration).run([listener])


def _checked_token(token: str) -> str:
    if not re.fullmatch(r"[!-~]{1,1000}", token):
        raise StudyError("the token must be ASCII, without spaces; make one with `openssl rand -hex 24`")
    if len(token) < _SHORT_TOKEN:
        say(f"warning: whoever guesses the token can run code here, and it has only {len(token)} characters")
    return token


def _check_tls(certificate: Path | None, key: Path | None) -> None:
    if certificate is None:
        if key is not None:
            raise StudyError("--tls-key goes with --tls-cert; give both")
        return
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password=lambda: "")
    except OSError as error:
        reason = "they don't fit" if isinstance(error, ssl.SSLError) else error.strerror
        raise StudyError(
            f"can't serve TLS with {certificate} and {key or 'no key'}: {reason}. "
            "Give --tls-cert and --tls-key as PEM files, the key without a passphrase."
        ) from None


def _standing_cluster(settings: ServiceSettings) -> ServiceCluster | None:
    if settings.scheduler is None:
        if settings.credentials is not None:
            raise StudyError("--credentials goes with --scheduler")
        return None
    if settings.slots is not None:
        raise StudyError("--slots sizes the service's own cluster; with --scheduler, give it to `mpp worker`")
    return StandingCluster(settings.scheduler, settings.credentials)


def _listen(host: str, port: int) -> socket.socket:
    try:
        places = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, kind, protocol, _, place = min(places, key=lambda each: each[0])
        # With the protocol named, asyncio turns off Nagle's delay, which would add 40 ms to each answer.
        bound = socket.create_server(place, family=family, backlog=1024)
        return socket.socket(family, kind, protocol, bound.detach())
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None) or 0
        flag = "--port" if number in (errno.EADDRINUSE, errno.EACCES) else "--host"
        reason = os.strerror(number) if number > 0 else "the name is unknown"
        raise RunError(f"can't listen on {host}:{port}: {reason}; choose another {flag}") from None


@contextlib.contextmanager
def _lock_folder(folder: Path) -> Iterator[None]:
    """Keep other services out of the folder. Locking the folder itself leaves no file behind."""
    if (folder / JOURNAL).exists():
        raise StudyError(f"{folder} is one run; serve the folder that holds it")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise StudyError(f"can't keep runs in {folder}: {error.strerror}; give a folder") from None
    try:
        # Some network disks lock only files. Each run's own lock still keeps out a second coordinator.
        with contextlib.suppress(OSError):
            if not locks.acquire(descriptor, _LOCK_SECONDS):
                raise RunError(f"another service uses {folder}; stop it, or choose another folder")
        yield
    finally:
        os.close(descriptor)


def _announce(settings: ServiceSettings, listener: socket.socket, folder: Path, token: str) -> None:
    bound, port = listener.getsockname()[:2]
    address = ipaddress.ip_address(bound)
    host = socket.gethostname() if address.is_unspecified else settings.host
    url = f"{'https' if settings.certificate else 'http'}://{f'[{host}]' if ':' in host else host}:{port}/"
    if settings.public_url:
        url = f"{settings.public_url.removesuffix('/')}/"
    say(f"serving {folder}, with simulations on {settings.scheduler or 'this machine'}")
    if not address.is_loopback and not settings.certificate:
        say("warning: the token crosses the network in the clear; give --tls-cert, or use a TLS proxy")
    if settings.token:
        say("open this link and enter the token, or give both to `mpp submit STUDY --server`:")
    else:
        say("open this link, or give it to `mpp submit STUDY --server`; whoever has it can run code here:")
    # A token that was given is long-lived, and stays out of logs.
    print(url if settings.token else f"{url}?token={token}", flush=True)
