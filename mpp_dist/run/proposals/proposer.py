"""The coordinator's handle on the search, which runs beside its loop so that no result waits for a model."""

import threading
from collections.abc import Callable, Sequence
from queue import Empty, SimpleQueue

from mpp_dist.cluster.events import FatalError
from mpp_dist.evaluation import Design, Evaluation
from mpp_dist.journal.checkpoint import read_checkpoint
from mpp_dist.journal.history import SearchInput
from mpp_dist.journal.recorder import Recorder
from mpp_dist.run.proposals.messages import FromSearch, Quit, SearchLost, ToSearch, Update
from mpp_dist.run.proposals.restoring import restore_search
from mpp_dist.run.proposals.search_loop import SearchLoop
from mpp_dist.run.proposals.search_process import SearchProcess
from mpp_dist.system.threads import daemon_thread

_ISOLATED_METHODS = ("guided",)
"""The methods that fit models, and so get a process of their own."""
_LAST_CHECKPOINT_PATIENCE = 0.3
"""The seconds that a stop waits for a checkpoint. Without one, a resume replays a little more."""

_Valid = Callable[[Design], bool] | None


class Proposer:
    """Starts, feeds and watches the search. Only the thread that writes the journal may call it."""

    def __init__(self, recorder: Recorder, valid: _Valid, emit: Callable[[FromSearch], None]) -> None:
        self._recorder = recorder
        self._valid = valid
        self._emit = emit
        self._search: SearchProcess | _SearchThread | None = None
        self._demand = (0, 0)
        self._losses = 0

    def start(self) -> None:
        """Start a search from the journal, which must be synced and hold every step of an earlier search."""
        self._demand = (0, 0)
        if self._recorder.history.study.search.method not in _ISOLATED_METHODS:
            self._search = _SearchThread(self._recorder, self._valid, self._emit)
            return
        try:
            self._search = SearchProcess(self._recorder, self._valid, self._emit, earlier_losses=self._losses)
        except OSError as error:
            self._emit(SearchLost(f"could not start ({error})"))

    def update(
        self,
        evaluations: Sequence[Evaluation],
        inputs: Sequence[SearchInput],
        *,
        wanted: int | None,
        slots: int,
    ) -> None:
        """Send an `Update` if there is news. With None, the number of trials wanted stays as it was.

        While there is no search, nothing needs to be kept, because the next one reads the journal.
        """
        demand = (self._demand[0] if wanted is None else wanted, slots)
        if self._search is not None and (evaluations or inputs or demand != self._demand):
            self._demand = demand
            self._search.send(Update(evaluations, *demand, inputs))

    def check(self, now: float) -> None:
        """Emit `SearchLost` if the search has died or hangs. It comes after that search's last event."""
        if isinstance(self._search, SearchProcess) and (how := self._search.fault(now)):
            self._search = None
            self._losses += 1
            self._emit(SearchLost(how))

    def stop(self) -> None:
        """End the search, and cancel the proposal that it is working on. No event follows this call."""
        search, self._search = self._search, None
        if search is not None:
            search.close(_LAST_CHECKPOINT_PATIENCE)


class _SearchThread:
    """Runs a search that has no model. Its proposals are too quick to be worth a process."""

    def __init__(self, recorder: Recorder, valid: _Valid, emit: Callable[[FromSearch], None]) -> None:
        history, checkpoint = (
            recorder.history,
            read_checkpoint(recorder.directory, recorder.journal.checksums),
        )
        self._emit = emit
        self._closing = threading.Lock()
        self._closed = False
        self._loop = SearchLoop(restore_search(history, checkpoint, valid), history, self._pass_on)
        self._inbox: SimpleQueue[ToSearch] = SimpleQueue()
        self._thread = daemon_thread("mpp-search", self._main)
        self._thread.start()

    def send(self, message: ToSearch) -> None:
        self._inbox.put(message)

    def close(self, patience: float) -> None:
        self.send(Quit())
        self._thread.join(patience)
        with self._closing:
            self._closed = True

    def _pass_on(self, event: FromSearch) -> None:
        with self._closing:
            if not self._closed:
                self._emit(event)

    def _main(self) -> None:
        try:
            self._loop.serve(self._receive)
        except BaseException as error:
            self._pass_on(FatalError(error))

    def _receive(self, seconds: float) -> ToSearch | None:
        try:
            return self._inbox.get(timeout=seconds)
        except Empty:
            return None
