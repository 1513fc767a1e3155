"""The two searches on the real solver. Each result goes to results/ at once, so either can be resumed."""

import functools
import hashlib
import json
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from benchmarks.guided import peers
from benchmarks.guided.records import current_commit
from benchmarks.guided.task import Task
from mpp_dist import Optimizer, evaluation
from mpp_dist.evaluation import Design, Outputs, round_real
from mpp_dist.simulation.packaging.packing import pack
from mpp_dist.simulation.simulator import Simulator
from mpp_dist.simulation.slot.store import Store
from mpp_dist.study import load_study
from mpp_dist.system.atomic import replace_file

FOLDER = Path(__file__).parents[2] / "workers" / "su2"
RESULTS = Path(__file__).parent / "results"
STUDY = load_study(FOLDER / "study.toml")
SEED = 1
POPULATION = 20

Simulate = Callable[[Design], Outputs | None]
History = list[Outputs | None]


class Recorded:
    """A simulation that answers from a file for as long as a search repeats the designs recorded there.

    A row holds a hash of the design, and then its outputs, unless it failed.
    """

    def __init__(self, path: Path, key: dict[str, object], simulate: Simulate) -> None:
        self._path, self._key, self._simulate = path, key, simulate
        saved = json.loads(path.read_text()) if path.exists() else {}
        self._rows = saved["rows"] if saved.get("key") == key else []
        self.history: History = []

    def __call__(self, design: Design) -> Outputs | None:
        names, index = STUDY.problem.output_names, len(self.history)
        mark = hashlib.sha256(repr(design["bump"]).encode()).hexdigest()[:6]
        if index >= len(self._rows) or self._rows[index][0] != mark:
            outputs = self._simulate(design)
            self._rows[index:] = [[mark, *(round(outputs[name], 7) for name in names if outputs)]]
            rows = ",\n".join(json.dumps(row, separators=(",", ":")) for row in self._rows)
            head = f'"commit":"{current_commit()}","key":{json.dumps(self._key)}'
            replace_file(self._path, f'{{{head},"rows":[\n{rows}\n]}}\n'.encode())
        values = self._rows[index][1:]
        self.history.append(dict(zip(names, values, strict=True)) if values else None)
        return self.history[-1]


def nsga2(budget: int) -> History:
    with solver() as simulate:
        key = {"case": case_fingerprint(), "seed": SEED, "population": POPULATION}
        recorded = Recorded(RESULTS / "nsga2.json", key, simulate)

        def rounded(design: Design) -> Outputs | None:
            return recorded({"bump": list(map(round_real, design.values()))})

        peers.nsga2(Task("su2", "SU2", STUDY.problem.flat, rounded), budget, SEED, POPULATION)
    return recorded.history[:budget]


def guided(budget: int) -> History:
    with solver() as simulate:
        key = {"case": case_fingerprint(), "seed": SEED, "budget": budget}
        recorded = Recorded(RESULTS / "guided.json", key, simulate)
        optimizer = Optimizer(STUDY.problem, budget=budget, seed=SEED)
        while trial := optimizer.ask():
            if outputs := recorded(trial.design):
                optimizer.tell(trial.id, outputs)
            else:
                optimizer.fail(trial.id)
    return recorded.history


def case_fingerprint() -> str:
    """Return a hash of the mesh generator and of the solver's settings."""
    lines = (FOLDER / "case" / "airfoil.cfg").read_text(encoding="utf-8").splitlines()
    settings = [line for line in lines if line and not line.startswith("%")]
    return hashlib.sha256((FOLDER / "case" / "mesh.py").read_bytes() + repr(settings).encode()).hexdigest()[
        :12
    ]


@contextmanager
def solver() -> Iterator[Simulate]:
    """Yield the study's simulation. It needs SU2 only once it is called."""
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as stack:
        store = Store(Path(scratch))

        @functools.cache
        def simulator() -> Simulator:
            return stack.enter_context(closing(Simulator(pack(STUDY, ship=False), store, worker="local")))

        def simulate(design: Design) -> Outputs | None:
            outcome = simulator().run(evaluation.Task(1, design))
            store.forget([1])
            return outcome.outputs if outcome.status == "ok" else None

        yield simulate
