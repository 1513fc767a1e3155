"""What makes an attempt a success, a failure or an outage, and what it warns of."""

import subprocess

import pytest

from mpp_dist.errors import StudyError
from mpp_dist.simulation.job import OutageError
from mpp_dist.simulation.readers import phrases
from mpp_dist.simulation.slot.store import Store
from tests.simulation.support import SAMPLES, WRITE_F, trial
from tests.support import unavailable

CONVERGED = {"file": "log.*", "text": "solution converged"}
FATAL = {"file": "log.*", "text": "FOAM FATAL"}
RED = r"printf '\033[31mFOAM \033[1mFATAL\033[0m bad patch\n'"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "settings", "reason"),
    [
        ("echo a > log.a; echo solution converged > log.b", {"require": CONVERGED, "forbid": FATAL}, None),
        ("echo a > log.a", {"require": CONVERGED}, "required text 'solution converged' is not in log.*"),
        (
            "echo solution converged",
            {"require": CONVERGED},
            "required text 'solution converged' is not in log.*, which was not written",
        ),
        (
            f"{RED} > log.a",
            {"forbid": FATAL},
            "forbidden text 'FOAM FATAL' is in log.*: FOAM FATAL bad patch",
        ),
        (RED, {"forbid": "FOAM FATAL"}, "forbidden text 'FOAM FATAL' was printed: FOAM FATAL bad patch"),
        ("echo solution converged | iconv -t UTF-16 > log.a", {"require": CONVERGED}, None),
    ],
)
def test_require_and_forbid_search_files_and_see_through_colours(bench, command, settings, reason):
    assert bench.simulator(command=f"{command}; {WRITE_F}", **settings).run(trial()).reason == reason


def test_a_phrase_is_found_wherever_the_chunks_part(tmp_path, monkeypatch):
    (tmp_path / "log").write_text("first\nSIMPLE \x1b[32msolution\x1b[0m converged\nlast\n")
    for size in range(1, 50):
        monkeypatch.setattr(phrases, "_CHUNK", size)
        assert phrases.line_in_file(tmp_path / "log", "E solution c").startswith("SIMPLE solution c")
        assert phrases.line_in_file(tmp_path / "log", "diverged") is None


def test_an_old_log_in_the_case_does_not_satisfy_require(bench):
    bench.write("case/log.solver", "solution converged")
    bench.write("case/log.settings", "verbose")
    package = bench.pack(command=f"cat log.settings && {WRITE_F}", case="case", require=CONVERGED)
    assert package.left_out == ("log.solver",)
    assert bench.start(package).run(trial()).reason.startswith("required text")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"file": "log"}, "text: is missing"),
        (3, "expected text or"),
        ({"file": "../l", "text": "a"}, "outside"),
    ],
)
def test_a_bad_entry_is_refused(bench, entry, message):
    with pytest.raises(StudyError, match=message):
        bench.study(command="true", retry_on=[entry])


@pytest.mark.slow
@pytest.mark.parametrize("redirection", ["", "> log.su2"])
@pytest.mark.parametrize("ending", ["exit 1", "true"])
def test_a_failure_gives_the_solvers_own_cause(bench, redirection, ending):
    log = SAMPLES / "su2/endings/diverged.log"
    reason = bench.simulator(command=f"cat {log} {redirection}; {ending}").run(trial()).reason
    assert "SU2 has diverged" in reason and "MPI_ABORT" not in reason


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "entry"),
    [("echo no licence; exit 1", "no licence"), ("echo no licence > l", {"file": "l", "text": "no licence"})],
)
def test_an_outage_is_no_outcome(bench, command, entry):
    with pytest.raises(OutageError, match="no licence"):
        bench.simulator(command=command, retry_on=entry).run(trial())
    assert bench.store.finished() == set()
    recovered = bench.simulator(command=f"echo no licence; {WRITE_F}", retry_on="no licence").run(trial())
    assert (recovered.status, [path.name for path in bench.store.work.iterdir()]) == ("ok", ["1"])


@pytest.mark.parametrize("source", ["raise OSError('no licence')\n", ""])
def test_a_function_or_its_import_can_meet_an_outage(bench, source):
    model = f"{source}def simulate(design):\n    raise OSError('no licence')"
    simulator = bench.model(model, retry_on="no licence")
    simulator.verify()
    with pytest.raises(OutageError, match="no licence"):
        simulator.run(trial())


def test_retry_delay_comes_before_each_retry(bench):
    command = "date +%s.%N >> ../../times; exit 1"
    bench.simulator(command=command, retries=2, retry_delay="300ms").run(trial())
    first, second, third = map(float, (bench.store.scratch / "times").read_text().split())
    assert min(second - first, third - second) >= 0.3


def test_an_optional_output_that_cannot_be_read_is_empty(bench):
    outputs = {
        "there": {"regex": r"y\+ (\S+)", "optional": True},
        "absent": {"file": "yPlus.dat", "column": 1, "optional": True},
        "bad": {"regex": r"cfl (\S+)", "optional": True},
        "wild": {"regex": r"y\+ (\S+)", "optional": True, "plausible": {"max": 1}},
        "unreturned": {"optional": True},
    }
    simulator = bench.simulator(top={"outputs": outputs}, command=f"echo y+ 30; echo cfl nan; {WRITE_F}")
    assert simulator.run(trial()).outputs == dict.fromkeys(outputs) | {"f": 1, "there": 30}
    with pytest.raises(StudyError, match=r"outputs\.f\.optional: an objective or a constraint needs"):
        bench.study({"outputs": {"f": {"column": 1, "optional": True}}}, command="true")


@pytest.mark.slow
def test_a_penalty_fails_unless_it_is_plausible(bench):
    penalty = bench.simulator(lambda design: {"f": 1e30}).run(trial(1))
    assert (penalty.status, list(penalty.warnings)) == ("failed", ["penalty for output 'f'"])
    top = {"outputs": {"f": {"plausible": {"max": 1e31}}}}
    assert bench.simulator(lambda design: {"f": 1e30}, top).run(trial(2)).outputs == {"f": 1e30}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "causes"),
    [
        ("echo done", []),
        ("(sleep 600; echo more) & echo started", ["process left running"]),
        ("cp design.json ../design.json", ["shared files"]),
        ("mkdir ../post", ["shared files"]),
    ],
)
def test_what_an_attempt_warns_of(bench, command, causes):
    simulator = bench.simulator(command=f"{command}; {WRITE_F}")
    assert list(simulator.run(trial()).warnings) == causes


def test_links_within_the_case_stay_links(bench):
    case = bench.write("case/system/deck.j2", "{{ x }}").parent.parent
    bench.write("case/system/deck", "an old rendering")
    bench.write("case/bin/solve", "#!/bin/sh\ncat relative absolute chained view/deck latest", 0o755)
    bench.write("mesh", "cells")
    links = {
        "relative": "system/deck",
        "absolute": case / "system/deck",
        "chained": "relative",
        "view": "system",
        "latest": "written-later",
        "solve": "bin/solve",
    }
    for name, target in (links | {"mesh": "../mesh"}).items():
        (case / name).symlink_to(target)
    simulator = bench.simulator(
        command=f"./solve || echo ! > written-later; ./solve > all; {WRITE_F}", case="case"
    )
    for id, x in [(1, 0.5), (2, 7.25)]:
        assert simulator.run(trial(id, x)).status == "ok"
        workdir = bench.store.workdir(id)
        assert (workdir / "all").read_text() == f"{x}" * 4 + "!\n"
        assert {path.name for path in workdir.iterdir() if path.is_symlink()} == links.keys()
        assert all((workdir / name).resolve().is_relative_to(workdir) for name in links)


@pytest.mark.systems
def test_a_failure_on_a_small_disk_is_a_failure_until_the_disk_is_full(bench):
    (disk := bench.root / "disk").mkdir()
    mounted = subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", disk], capture_output=True)
    if mounted.returncode:
        unavailable("the right to mount a small tmpfs")
    try:
        bench.store = Store(disk)
        simulator = bench.simulator(
            command="head -c $(( ($MPP_TRIAL_ID - 1) * 2000000 )) /dev/zero > big; exit 3"
        )
        assert simulator.run(trial(1)).reason == "exit code 3"
        with pytest.raises(OSError, match="No space"):
            simulator.run(trial(2))
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
