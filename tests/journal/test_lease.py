"""One writer on two real network mounts, which cache attributes and share no locks."""

import contextlib
import errno
import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from mpp_dist import load
from mpp_dist.journal import lock
from mpp_dist.journal.file import Journal
from mpp_dist.journal.lock import DirectoryInUseError, is_locked, locked, owner
from mpp_dist.run.steering.api import stop
from mpp_dist.system import lease, locks
from mpp_dist.system.lease import Lease, latest_holder
from tests.mounts import second_mount
from tests.run.logged import logged_study, start, witnessed
from tests.support import survivors, wait_for

WRITER = """
import os, pathlib, signal, sys
from mpp_dist.journal.file import Journal
from mpp_dist.journal.lock import locked
from mpp_dist.system.atomic import replace_file

def freeze_before(name):
    real = getattr(os, name)
    def frozen(*arguments):
        setattr(os, name, real)
        os.kill(os.getpid(), signal.SIGSTOP)
        return real(*arguments)
    setattr(os, name, frozen)

directory = pathlib.Path(sys.argv[1])
with locked(directory):
    journal = Journal(directory)
    list(journal.read())
    for line in sys.stdin:
        verb, word = line.split()
        if verb == "freeze":
            freeze_before(word)
        elif verb == "file":
            replace_file(directory / "front.csv", word.encode())
        else:
            journal.append({"type": word})
            journal.sync()
        print("done", flush=True)
"""


class Writer:
    def __init__(self, directory):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self.process = subprocess.Popen([sys.executable, "-c", WRITER, directory], text=True, **pipes)

    def send(self, line):
        print(line, file=self.process.stdin, flush=True)

    def do(self, *lines):
        for line in lines:
            self.send(line)
            assert self.process.stdout.readline() == "done\n", self.process.stderr.read()

    def close(self):
        self.process.kill()
        self.process.communicate()


@pytest.fixture
def hosts(tmp_path):
    """The server's own folder, and two mounts of it."""
    (server := tmp_path / "server").mkdir()
    with (
        second_mount(server, tmp_path / "a", cache_seconds=3) as one,
        second_mount(server, tmp_path / "b", cache_seconds=3) as other,
    ):
        yield server, one, other


@pytest.fixture
def writer():
    with contextlib.ExitStack() as stack:
        yield lambda directory: stack.enter_context(contextlib.closing(Writer(directory)))


def append(directory, *kinds):
    with contextlib.closing(Journal(directory)) as journal:
        list(journal.read())
        for kind in kinds:
            journal.append({"type": kind})
            journal.sync()


def kinds(directory):
    return [record["type"] for record in Journal(directory).read()]


def await_frozen(process):
    wait_for(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED, "it to freeze")


@pytest.mark.systems
@pytest.mark.slow
@pytest.mark.parametrize("skew", [0, 86_400, -86_400])
def test_a_coordinator_on_another_mount_is_live_and_is_not_replaced(hosts, writer, monkeypatch, skew):
    server, one, other = hosts
    (first := writer(one)).do("append begin")
    assert not locks.is_held(other / "lock"), "the mounts must not share locks"
    monkeypatch.setattr(time, "time", lambda real=time.time: real() + skew)
    monkeypatch.setattr(lock, "_WATCH_SECONDS", 15.0)  # The machine may be busy.
    assert is_locked(other) and owner(other).pid == first.process.pid
    with pytest.raises(DirectoryInUseError, match=f"process {first.process.pid} on"), locked(other):
        pass
    first.do("append more")
    first.process.communicate()
    assert kinds(server) == ["begin", "more"]
    wait_for(lambda: not is_locked(other), "the release to show")


@pytest.mark.systems
@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "call", "action"),
    [
        (["append begin", "append a"], "pwrite", "append stale"),
        (["append begin"], "open", "append stale"),
        (["append begin"], "ftruncate", "append stale"),
        ([], "replace", "append stale"),
        (["append begin"], "replace", "file stale"),
    ],
)
def test_a_writer_frozen_between_its_check_and_its_write_changes_nothing(
    hosts, writer, monkeypatch, before, call, action
):
    server, one, other = hosts
    (first := writer(one)).do(*before, f"freeze {call}")
    first.send(action)
    await_frozen(first.process)
    monkeypatch.setattr(lease, "SECONDS", 1.0)
    with locked(other):
        append(other, "taken", "over")
        (other / "front.csv").write_text("new")
        first.process.send_signal(signal.SIGCONT)
        said, error = first.process.communicate()
        assert not said and "has lost its lease" in error
        append(other, "end")
    assert kinds(server) == [line.split()[1] for line in before] + ["taken", "over", "end"]
    assert (server / "front.csv").read_text() == "new"


@pytest.mark.systems
@pytest.mark.slow
def test_a_successor_reads_past_the_size_that_it_has_cached(tmp_path, writer):
    (server := tmp_path / "server").mkdir()
    (first := writer(server)).do("append begin")
    with second_mount(server, tmp_path / "b", cache_seconds=600) as other:
        assert (other / "journal.jsonl").stat().st_size == (server / "journal.jsonl").stat().st_size
        first.do("append a", "append b")
        first.process.communicate()
        with locked(other):
            append(other, "c")
    assert kinds(server) == ["begin", "a", "b", "c"]


@pytest.mark.slow
@pytest.mark.parametrize("has_flock", [True, False])
def test_a_crash_on_this_host_needs_no_wait(tmp_path, writer, monkeypatch, has_flock):
    (first := writer(tmp_path)).do("append begin")
    if not has_flock:

        def unsupported(*_):
            raise OSError(errno.ENOSYS, "Function not implemented")

        monkeypatch.setattr(locks.fcntl, "flock", unsupported)
    first.close()
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("it waited"))
    assert not is_locked(tmp_path)
    with locked(tmp_path):
        append(tmp_path, "resumed")
    assert kinds(tmp_path) == ["begin", "resumed"]


@pytest.mark.slow
def test_a_flock_that_excludes_nobody_is_not_trusted_and_a_copy_is_free(tmp_path, writer, monkeypatch):
    (run := tmp_path / "run").mkdir()
    writer(run).do("append begin")
    assert not is_locked(shutil.copytree(run, tmp_path / "copy"))
    monkeypatch.setattr(locks.fcntl, "flock", lambda *_: None)
    with pytest.raises(DirectoryInUseError), locked(run):
        pass


def elsewhere(directory, **changes):
    """Leave the lease of a coordinator that never released it, with `changes` to its identity."""
    Lease.take(directory / lock.LEASE, None, {})
    path = directory / lock.LEASE / "1/holder"
    record = json.loads(path.read_bytes())
    path.write_text(json.dumps(record | {"process": record["process"] | changes}))


def test_a_silent_coordinator_elsewhere_is_dead_after_its_lease_whatever_the_clocks_say(
    tmp_path, monkeypatch
):
    elsewhere(tmp_path, host="far", boot="other", machine="other")
    monkeypatch.setattr(lease, "SECONDS", 0.4)
    monkeypatch.setattr(lock, "_WATCH_SECONDS", 0.1)
    monkeypatch.setattr(time, "time", lambda real=time.time: real() - 86_400)
    assert not is_locked(tmp_path)
    with locked(tmp_path, (notices := []).append):
        assert latest_holder(tmp_path / lock.LEASE).number == 2
    assert len(notices) <= 1 and all("on far" in notice for notice in notices)


@pytest.fixture
def stale_lock(tmp_path, monkeypatch):
    """A coordinator on another host, whose `flock` stays whatever becomes of it, as on NFSv3."""
    elsewhere(tmp_path, host="far", boot="other", machine="other")
    monkeypatch.setattr(lock, "_PATIENCE", 0)
    with (tmp_path / lock.LOCK).open("wb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield tmp_path / lock.LEASE / "1/holder"


def test_the_lease_overrules_the_lock_of_a_dead_host(tmp_path, stale_lock, monkeypatch):
    monkeypatch.setattr(lease, "SECONDS", 0.3)
    monkeypatch.setattr(lock, "_WATCH_SECONDS", 0.1)
    os.utime(stale_lock, (0, 0))
    assert not is_locked(tmp_path) and owner(tmp_path) is None
    for _ in range(2):
        with locked(tmp_path):
            assert is_locked(tmp_path) and owner(tmp_path).pid == os.getpid()
            with pytest.raises(DirectoryInUseError), locked(tmp_path):
                pass
        assert not is_locked(tmp_path)


def test_the_lock_of_a_live_host_is_not_overruled(tmp_path, stale_lock, monkeypatch):
    record = json.loads(stale_lock.read_bytes())
    monkeypatch.setattr(time, "sleep", lambda _: stale_lock.write_text(json.dumps(record | {"beat": 1})))
    assert is_locked(tmp_path) and owner(tmp_path).host == "far"
    with pytest.raises(DirectoryInUseError, match="on far"), locked(tmp_path):
        pass
    assert latest_holder(tmp_path / lock.LEASE).number == 1


@pytest.mark.parametrize("released", [False, True])
def test_no_changed_byte_of_the_holder_file_stops_a_reader_or_a_successor(tmp_path, monkeypatch, released):
    monkeypatch.setattr(lease, "SECONDS", 0)
    monkeypatch.setattr(lock, "_WATCH_SECONDS", 0)
    monkeypatch.setattr(lock, "_POLL", 0)
    with locked(tmp_path):
        pass
    whole = json.loads((tmp_path / lock.LEASE / "1/holder").read_bytes())
    # The process has ended, and its pid is another's now.
    whole = json.dumps(
        whole | {"released": released, "process": whole["process"] | {"started": "1"}}
    ).encode()
    for at in range(len(whole)):
        directory = tmp_path / str(at)
        (holder := directory / lock.LEASE / "1/holder").parent.mkdir(parents=True)
        (directory / lock.LOCK).touch()
        for byte in b"xe\xff":
            holder.write_bytes(whole[:at] + bytes([byte]) + whole[at + 1 :])
            assert not is_locked(directory) and owner(directory) is None
        holder.write_bytes(whole[:at] + b"x" + whole[at + 1 :])
        with locked(directory):
            assert latest_holder(directory / lock.LEASE).number == 2


def test_a_process_has_ended_only_if_this_host_can_tell(monkeypatch):
    me = lease.this_process()
    assert not lease.has_ended(me)
    assert lease.has_ended(me | {"started": "1"}), "its pid has been reused"
    assert not lease.has_ended(me | {"started": "1", "pids": "another container"})
    monkeypatch.setattr(lease, "_this_system", lambda: me | {"machine": "m"})
    assert lease.has_ended(me | {"machine": "m", "boot": "before"})
    assert not lease.has_ended(me | {"machine": "m", "boot": "before", "host": "a clone"})


def test_of_many_who_take_a_lease_at_once_one_gets_it(tmp_path):
    holder = None
    with ThreadPoolExecutor(8) as threads:
        for number in range(1, 21):
            taken = list(filter(None, threads.map(Lease.take, [tmp_path] * 8, [holder] * 8, [{}] * 8)))
            holder = latest_holder(tmp_path)
            assert [each.number for each in taken] == [holder.number] == [number]
    # An old view of the folder gives no second holder.
    assert Lease.take(tmp_path, holder._replace(number=3), {}) is None
    taken[0].check()


@pytest.mark.systems
@pytest.mark.slow
@pytest.mark.timeout(600)
def test_a_run_on_two_mounts_has_one_coordinator_through_a_freeze_and_a_thaw(hosts, tmp_path):
    server, one, other = hosts
    study, _ = logged_study(tmp_path, budget=1000, body="time.sleep(0.3)")
    first = start(tmp_path, "run", study, "--dir", one / "run")
    second = None
    try:
        wait_for(lambda: len(witnessed(tmp_path, "end")) >= 3, "the first coordinator's results", 240)
        assert load(other / "run").state == "running"
        with pytest.raises(DirectoryInUseError), locked(other / "run"):
            pass
        first.send_signal(signal.SIGSTOP)
        before = (server / "run/journal.jsonl").read_bytes()
        second = start(tmp_path, "resume", other / "run")
        target = len(witnessed(tmp_path, "end")) + 8
        wait_for(lambda: len(witnessed(tmp_path, "end")) >= target, "the second one's results", 240)
        first.send_signal(signal.SIGCONT)
        error = first.communicate()[1]
        assert first.returncode == 1 and "has lost its lease" in error and "Traceback" not in error
        assert stop(one / "run").running
        second.communicate()
    finally:
        for process in filter(None, (first, second)):
            process.kill()
            process.communicate()
    assert (server / "run/journal.jsonl").read_bytes().startswith(before[: before.rfind(b"\n")])
    result = load(server / "run")
    assert result.state == "stopped" and kinds(server / "run").count("end") == 1
    assert result.spent >= target - 2 and set(witnessed(tmp_path, "end").values()) == {1}
    wait_for(lambda: not survivors(tmp_path), "every process to end")
