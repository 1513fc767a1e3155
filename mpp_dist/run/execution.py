"""One execution of a run: the loop that joins the coordinator to Dask, the search and the disk."""

import contextlib
import json
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from queue import Empty, SimpleQueue

from mpp_dist.cluster.dask_backend.admission import ExecutionSettings
from mpp_dist.cluster.dask_backend.pool import Pool
from mpp_dist.cluster.events import TaskFinished, Warned
from mpp_dist.cluster.provider import Provider
from mpp_dist.errors import MppError
from mpp_dist.evaluation import Evaluation
from mpp_dist.formats.durations import format_duration
from mpp_dist.journal.checkpoint import Checkpoint
from mpp_dist.journal.directory import LOG, RUN_FILE
from mpp_dist.journal.recorder import Recorder
from mpp_dist.journal.records import end_record
from mpp_dist.results.diagnostics import EARLY_CHECK, diagnose
from mpp_dist.results.running import RunningSimulation
from mpp_dist.run.coordinator import Coordinator, Event, Instructions
from mpp_dist.run.housekeeping import Cleanup, DerivedFiles, PictureWriter, disk_error, unwritable
from mpp_dist.run.progress import Display, ProgressMeter
from mpp_dist.run.proposals.proposer import Proposer
from mpp_dist.run.steering.commands import Receipt, Valid, outdates_proposals
from mpp_dist.run.steering.inbox import CommandArrived, InboxListener, one_call_at_a_time
from mpp_dist.run.stopping import DRAINED, SERVED, StopRequest
from mpp_dist.run.tasks import designs_at_once
from mpp_dist.simulation.packaging.package import Bundle
from mpp_dist.simulation.slot.store import Store, in_order
from mpp_dist.system.atomic import replace_file
from mpp_dist.system.logs import LogFile, Logger

_TICK = 0.1
_RUNNING_EVERY, _LISTED_PER_SECOND = 1.0, 200
"""The running simulations are listed this often, or less often if there are more than this many."""
_BACKLOG = 8
"""New trials are held back when more work directories await removal than this plus the number of slots."""
_CLOSING_SECONDS = 60.0
_CLOSING_SECONDS_ON_A_STOP = 3.0

_log = Logger(__name__)


def execute(
    recorder: Recorder,
    valid: Valid | None,
    provider: Provider,
    bundle: Bundle,
    display: Display,
    log: LogFile,
    *,
    only_added: bool = False,
) -> tuple[BaseException | None, int]:
    """Run from the queued `begin` record to an `end` record. Return the error, if any, and the exit code."""
    directory, history, stop = recorder.directory, recorder.history, StopRequest()
    with stop.catching_signals(), _short_switch_interval():
        recorder.journal.sync()
        replace_file(directory / RUN_FILE, json.dumps(history.begin, indent=1).encode())
        execution = Execution(recorder, valid, provider, bundle, display, stop, only_added=only_added)
        log.open(directory / LOG, lambda error: execution.warn(unwritable(directory / LOG, error.strerror)))
        error = execution.run()
        if isinstance(error, OSError):
            error = disk_error(directory, error)
        code, reason = stop.reason or ("finished", "")
        if error is not None:
            code, reason = "failed", str(error) if isinstance(error, MppError) else repr(error)
        elif execution.finished:
            code, reason = "finished", execution.finished
        recorder.record(end_record(code, reason, time=time.time()))
        # If the disk is full, the run reads as crashed, and it resumes just as well.
        with contextlib.suppress(OSError):
            recorder.journal.sync()
        execution.show_diagnosis()
        _log.info("%s: %s", history.ending, reason, exc_info=None if isinstance(error, MppError) else error)
    return error, stop.exit_code if history.ending == "stopped" else 0


class Execution:
    """Runs the main loop. Only its thread writes the journal, and all other threads send it events."""

    def __init__(
        self,
        recorder: Recorder,
        valid: Valid | None,
        provider: Provider,
        bundle: Bundle,
        display: Display,
        stop: StopRequest,
        *,
        only_added: bool,
    ) -> None:
        self._recorder = recorder
        self._history = history = recorder.history
        self._display = display
        self._stop = stop
        self._events: SimpleQueue[Event | Checkpoint | CommandArrived] = SimpleQueue()
        self._checkpoint: Checkpoint | None = None
        self._commands: list[CommandArrived] = []
        valid = one_call_at_a_time(valid) if valid else None
        self._inbox = InboxListener(recorder.directory, history.study.problem, valid, self._events.put)
        self._coordinator = Coordinator(
            history, recorder.record, remote=provider.remote, only_added=only_added
        )
        directory, cluster = recorder.directory, history.study.cluster
        settings = ExecutionSettings(
            run=history.begin["run"],
            bundle=bundle,
            study=history.study,
            scratch={
                "directory": str(directory),
                "scratch": cluster.scratch,
                "folder": history.begin["folder"],
            },
            disk=Store(directory).disk,
            patience=cluster.lost_after,
        )
        self._pool = Pool(provider, settings, self._events.put)
        self._proposer = Proposer(recorder, valid, self._events.put)
        self._files = DerivedFiles(recorder.directory, history.study, self._events.put)
        self._pictures = PictureWriter(
            directory,
            history,
            on_written=lambda ids: self._cleanup.add([], forget=ids, removable=()),
            warn=self._events.put,
        )
        self._cleanup = Cleanup(
            recorder.directory,
            history,
            on_front=self._note_front,
            tidy_workers=self._pool.tidy,
            emit=self._events.put,
        )
        recorder.journal.on_restore = self._warn_of_restore
        self._diagnosed: set[str] = set()
        self._next_diagnosis = EARLY_CHECK
        self._meter = ProgressMeter(history, self._coordinator, only_added=only_added)
        self._shown_at = self._listed_at = 0.0
        self._listed: list[RunningSimulation] | None = None

    @property
    def finished(self) -> str | None:
        """Why the search ended, once it has."""
        return self._coordinator.finished

    def run(self) -> BaseException | None:
        """Go on until the search ends, a stop is requested or an error occurs. Return the error, if any."""
        coordinator = self._coordinator
        try:
            self._proposer.start()
            self._collect_from_disk()
            self._iterate(wait=0)
            self._inbox.start()
            while not (coordinator.finished or coordinator.error or self._stop.reason):
                self._iterate(wait=_TICK)
        except BaseException as error:
            coordinator.error = coordinator.error or error
        self._inbox.close()
        try:
            self._wind_down()
        except OSError as error:
            coordinator.error = coordinator.error or error
        finally:
            self._proposer.stop()
            self._pictures.close(self._closing_patience)
            self._cleanup.close(self._closing_patience)
            self._pool.close()
            self._files.save_running([])
            self._files.close(self._closing_patience)
            last = self._meter.read(time.monotonic(), self._cleanup.front_size)
            self._display.update(replace(last, note=None))
        self._take_events(0)
        self._announce(coordinator.decide(time.monotonic(), time=time.time(), stopping=True))
        return coordinator.error

    def warn(self, warning: Warned) -> None:
        """Record and show a warning. Any thread may call this."""
        self._events.put(warning)

    def _note_front(self, front: Sequence[Evaluation]) -> None:
        self._files.save_front(front)
        self._pictures.favour(front)

    def _warn_of_restore(self, kept: Path | None) -> None:
        detail = "another program changed or removed it, so the run wrote it again, and nothing is lost"
        self.warn(
            Warned("journal restored", detail + (f"; {kept} has what it held" if kept else ""), lasting=False)
        )

    def show_diagnosis(self) -> None:
        """Show the warnings that follow from the evaluations so far, each only once."""
        self._next_diagnosis = 2 * max(self._history.result_count, EARLY_CHECK // 2)
        for cause, detail in diagnose(self._history).items():
            if cause not in self._diagnosed:
                self._diagnosed.add(cause)
                self._display.warn(cause, detail)

    def _closing_patience(self) -> float:
        self._stop.check_stop_file(self._recorder.directory)
        return _CLOSING_SECONDS_ON_A_STOP if self._stop.reason else _CLOSING_SECONDS

    def _iterate(self, *, wait: float, stopping: bool = False) -> None:
        """Handle the events that have arrived, sync their records at once, and only then act on them."""
        self._take_events(wait)
        if self._commands and not (stopping or self._coordinator.error or self._stop.reason):
            self._obey_commands()
        now = time.monotonic()
        instructions = self._coordinator.decide(now, time=time.time(), stopping=stopping)
        self._recorder.journal.sync()

        self._pool.demand(self._coordinator.demand())
        if instructions.start_cluster:
            self._pool.start()
        for task_id, address, reason in instructions.end:
            self._pool.end_task(task_id, address, reason)
        if instructions.submit:
            self._pool.submit(instructions.submit)
        self._meter.note(instructions, now)
        self._direct_search(instructions, now, stopping=stopping)
        for address in instructions.retire:
            self._pool.retire(address)
        self._pictures.add(instructions.pictures)
        self._cleanup.add(instructions.tell, forget=instructions.forget, removable=instructions.removable)
        if instructions.revised:
            self._cleanup.revise(self._history.evaluations, self._history.revision)
        if self._checkpoint is not None:
            self._files.save_checkpoint(self._checkpoint, self._recorder.journal.checksums)
            self._checkpoint = None
        for command_id, reply in instructions.replies.items():
            self._inbox.reply(command_id, reply)
            if isinstance(reply, Receipt):
                self._display.notice(reply.message)
        if self._coordinator.drained and not self._coordinator.finished:
            self._stop.request(DRAINED)
        if self._coordinator.served:
            self._stop.request(SERVED)
        if now - self._listed_at >= max(_RUNNING_EVERY, len(self._listed or ()) / _LISTED_PER_SECOND):
            self._list_running(now)
        self._announce(instructions)
        if self._history.result_count >= self._next_diagnosis:
            self.show_diagnosis()
        if now - self._shown_at >= _TICK:
            self._shown_at = now
            self._stop.check_stop_file(self._recorder.directory)
            self._display.update(self._meter.read(now, self._cleanup.front_size))

    def _obey_commands(self) -> None:
        commands, self._commands = self._commands, []
        for each in commands:
            if outdates_proposals(each.command, self._history, proposing=self._coordinator.is_proposing):
                self._proposer.stop()
                self._take_events(0)
                self._coordinator.note_search_ended()
            self._coordinator.obey(each.id, each.command, time=time.time())

    def _list_running(self, now: float) -> None:
        self._listed_at, running = now, self._coordinator.running.listing(self._coordinator.tasks.task)
        if running != self._listed:
            self._listed = running
            self._files.save_running(running)

    def _direct_search(self, instructions: Instructions, now: float, *, stopping: bool) -> None:
        slots = designs_at_once(self._history.study, self._coordinator.allocator.slots)
        results, inputs = instructions.tell, instructions.inputs
        if instructions.restart_search:
            self._proposer.start()
            results, inputs = [], []  # It reads them in the journal.
        # If removing or writing is slower than simulating, the disk or the memory would fill up.
        held_back = not stopping and max(self._cleanup.backlog, self._pictures.backlog) > _BACKLOG + slots
        self._proposer.update(results, inputs, wanted=None if held_back else instructions.want, slots=slots)
        if not stopping:
            self._proposer.check(now)

    def _announce(self, instructions: Instructions) -> None:
        for each in instructions.tell:
            took = "" if each.seconds is None else f" after {format_duration(each.seconds)} on {each.worker}"
            took += f", in {each.attempts} attempts" if (each.attempts or 1) > 1 else ""
            reason = f": {each.reason}" if each.reason else ""
            level = f" ({each.fidelity})" if each.fidelity else ""
            _log.info("trial %d%s: %s%s%s", each.id, level, each.status, took, reason)
        for text in instructions.notices:
            self._display.notice(text)
        for warning in instructions.warnings:
            self._display.warn(warning.cause, warning.detail)

    def _take_events(self, wait: float) -> None:
        with contextlib.suppress(Empty):
            event = self._events.get(timeout=wait)
            while True:
                if isinstance(event, Checkpoint):
                    self._checkpoint = None if self._coordinator.is_ended_by_rule else event
                elif isinstance(event, CommandArrived):
                    self._commands.append(event)
                else:
                    self._coordinator.handle(event, time.monotonic())
                event = self._events.get_nowait()

    def _wind_down(self) -> None:
        self._pool.release()
        self._collect_from_disk()
        try:
            self._iterate(wait=0, stopping=True)
        finally:
            self._proposer.stop()
        self._iterate(wait=0, stopping=True)

    def _collect_from_disk(self) -> None:
        """Collect the outcomes that are stored in the run directory, which needs no worker."""
        store = Store(self._recorder.directory)
        for task_id in in_order(store.finished()):
            if stored := store.read(task_id):
                self._events.put(TaskFinished(task_id, stored[1], stored[0]))


@contextlib.contextmanager
def _short_switch_interval() -> Iterator[None]:
    """Switch threads sooner. Otherwise Dask's loop may wait 5 ms for the GIL at each socket call."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(min(before, 0.0005))
    try:
        yield
    finally:
        sys.setswitchinterval(before)
