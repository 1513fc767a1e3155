"""Commands: what they are given, and what counts as their success."""

import json

import pytest

from mpp_dist.simulation.slot.log import MAX_LOG_BYTES, TAIL_BYTES
from tests.simulation.support import STUBBORN, WRITE_F, trial


def test_the_design_goes_in_and_results_come_out(bench):
    bench.write(
        "solve.py",
        "import json\nd = json.load(open('design.json'))\nprint(json.dumps({'f': 2 * d['x'], 'n': 'a'}))",
    )
    outcome = bench.simulator(command='python "$MPP_STUDY_DIR/solve.py" > results.json').run(trial(4, 1.25))
    assert (outcome.status, outcome.outputs, outcome.worker) == ("ok", {"f": 2.5, "n": "a"}, "here")
    assert outcome.started <= outcome.finished
    assert bench.store.read(4) == ({"x": 1.25}, outcome)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "settings", "reason"),
    [
        (f"{WRITE_F}; exit 3", {}, "exit code 3"),
        ("echo 'Error: no licence'; echo bye; exit 1", {}, "exit code 1: Error: no licence"),
        (WRITE_F, {"exit_codes": [1]}, "exit code 0"),
        (f"{WRITE_F}; kill -SEGV $$", {}, "killed by SIGSEGV (Segmentation fault)"),
        (
            "sh -c 'kill -FPE $$' 2>&-; exit $?",
            {},
            "killed by SIGFPE (Floating point exception), exit code 136",
        ),
        ("kill -KILL 0", {}, "killed by SIGKILL (Killed); it may have run out of memory"),
        ("true", {}, "missing file results.json: the command must write it, with f by name"),
        ("""echo '{"g": 1}' > results.json""", {}, "output 'f' is missing"),
        (WRITE_F, {"require": ["converged"]}, "required text 'converged' was not printed"),
        (
            f"echo ' *ERROR in CLOAD' >&2; echo more; {WRITE_F}",
            {"forbid": "*ERROR"},
            "forbidden text '*ERROR' was printed: *ERROR in CLOAD",
        ),
        ("printf 'Error \\033[2J\\007\\377'; exit 1", {}, "exit code 1: Error ?\ufffd"),
    ],
)
def test_failures_say_their_cause(bench, command, settings, reason):
    outcome = bench.simulator(command=command, **settings).run(trial())
    assert (outcome.status, outcome.outputs) == ("failed", {})
    assert outcome.reason.startswith(reason)


def test_another_exit_code_may_mean_success(bench):
    assert bench.simulator(command=f"{WRITE_F}; exit 2", exit_codes=[0, 2]).run(trial()).status == "ok"


@pytest.mark.slow
def test_a_flood_is_cut_but_still_searched(bench):
    flood = "yes filler | head -c 30000000"
    command = f"echo first; {flood}; echo; echo converged; echo FATAL here; {flood}; echo last; {WRITE_F}"
    assert bench.simulator(command=command, require="converged").run(trial(1)).status == "ok"
    # A forbidden text would end the simulation before its second flood.
    outcome = bench.simulator(command=f"{command}; exit 3", require="converged").run(trial(2))
    assert outcome.reason.startswith("exit code 3")
    forbidden = bench.simulator(command=command, forbid="FATAL").run(trial(3))
    assert forbidden.reason == "forbidden text 'FATAL' was printed: FATAL here"
    assert outcome.log.endswith("last") and len(outcome.log) <= TAIL_BYTES
    log = (bench.store.workdir(2) / "mpp.log").read_bytes()
    assert len(log) <= MAX_LOG_BYTES
    assert log.startswith(b"first\n") and log.endswith(b"last\n") and b"bytes left out]" in log


def test_outputs_are_read_from_the_whole_of_a_flood(bench):
    flood = "yes filler | head -c 14000000"
    top = {"outputs": {"f": {"regex": r"^drag (\S+)"}}}
    simulator = bench.simulator(top=top, command=f"echo drag 1; {flood}; echo drag 2; {flood}")
    assert simulator.run(trial()).outputs == {"f": 2}
    assert (bench.store.workdir(1) / "mpp.log").stat().st_size <= MAX_LOG_BYTES


def test_stdin_is_closed_unless_a_file_is_named(bench):
    top = {"outputs": {"f": {"regex": r"(\S+)"}}}
    assert bench.simulator(top=top, command="wc -c").run(trial(1)).outputs == {"f": 0}
    bench.write("case/typed.j2", "{{ x }}\n")
    assert bench.simulator(top=top, command="cat", case="case", stdin="typed").run(trial(2)).outputs == {
        "f": 0.5
    }


def test_the_environment(bench, monkeypatch):
    monkeypatch.setenv("SITE", "/opt")
    env = {
        "A": "$SITE/a:${MPP_CORES}:$UNSET:${UNSET:-d}:$$",
        "B": "$A!",
        "OMP_NUM_THREADS": 1,
        "PYTHONHOME": "/the/solvers/own",
    }
    top = {"cluster": {"cores_per_simulation": 4}}
    bench.simulator(top=top, command=f"env > env.txt; {WRITE_F}", env=env).run(trial(9))
    lines = set((bench.store.workdir(9) / "env.txt").read_text().splitlines())
    assert lines >= {
        "A=/opt/a:4::d:$",
        "B=/opt/a:4::d:$!",
        "OMP_NUM_THREADS=1",
        "MKL_NUM_THREADS=4",
        "MPP_TRIAL_ID=9",
    }


@pytest.mark.slow
def test_a_timeout_sends_sigterm_first_and_ends_the_whole_tree(bench):
    command = f"(trap 'touch tidied; exit' TERM; sleep 600 & wait) & {STUBBORN}"
    outcome = bench.simulator(command=command, timeout=2).run(trial())
    assert (outcome.status, outcome.reason) == ("timeout", "timeout after 2 s")
    assert {"started", "tidied"} <= {path.name for path in bench.store.workdir(1).iterdir()}
    assert not bench.running("sleep")


def test_what_a_command_leaves_running_ends_before_its_files_are_read(bench):
    simulator = bench.simulator(command="(setsid sleep 600 &); sleep 0.2")
    assert simulator.run(trial()).reason.endswith("(the command left sleep running)")
    assert not bench.running("sleep")


def test_a_script_can_wait_for_its_own_daemon(bench):
    command = f"pid=$(sleep 0.1 > /dev/null & echo $!); while kill -0 $pid; do sleep 0.05; done; {WRITE_F}"
    assert bench.simulator(command=command, timeout=60).run(trial()).status == "ok"


@pytest.mark.parametrize(
    ("retries", "status", "attempts"), [(0, "failed", 1), (1, "failed", 2), (5, "ok", 3)]
)
def test_retries_start_afresh(bench, retries, status, attempts):
    command = f"""
        test -e dirty && exit 9
        touch dirty; echo >> ../../attempts
        test $(wc -l < ../../attempts) = 3 && {WRITE_F}
    """
    outcome = bench.simulator(command=command, retries=retries).run(trial())
    assert (outcome.status, outcome.reason) == (status, None if status == "ok" else "exit code 1")
    assert (bench.store.scratch / "attempts").read_text() == "\n" * attempts


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keep", "left", "kept"),
    [("all", "12", set()), ("front", "12", {1, 2}), ("failed", "2", set()), ("none", "", set())],
)
def test_keep_decides_which_work_directories_stay(bench, keep, left, kept):
    command = f"mkdir -p locked/in; chmod 500 locked; test $MPP_TRIAL_ID = 1 && {WRITE_F}"
    simulator = bench.simulator(command=command, keep=keep)
    assert [simulator.run(trial(id)).status for id in (1, 2)] == ["ok", "failed"]
    assert sorted(path.name for path in bench.store.workdir(1).parent.iterdir()) == list(left)
    assert bench.store.removable() == kept
    bench.store.discard([1, 2])
    assert not bench.store.removable()
    assert {int(path.name) for path in bench.store.work.iterdir()} == set(map(int, left)) - kept


def test_a_parser_and_outputs_stand_together(bench):
    bench.write("read.py", "def outputs(folder):\n    return {'f': len((folder / 'out').read_text())}")
    top = {"outputs": {"g": {"file": "out", "column": 2}}}
    simulator = bench.simulator(
        top=top, command="test {{ x }} = 1 && echo 7 8 > out; true", parser="read.py:outputs"
    )
    assert simulator.run(trial(1, 1)).outputs == {"f": 4, "g": 8}
    assert simulator.run(trial(2, 2)).reason.startswith("parser failed: FileNotFoundError")


def test_a_pattern_that_never_ends_is_a_timeout(bench):
    top = {"outputs": {"f": {"regex": r"(?:a+)+b(\d)"}}}
    outcome = bench.simulator(top=top, command="echo " + "a" * 99, timeout=2).run(trial())
    assert outcome.reason == "timeout after 2 s while reading the outputs"


def test_choices_stay_text_on_a_command_line(bench):
    choices = ["a b", "x; touch hacked", "it's", '$(touch hacked) `touch hacked` "q" \\', "", "é*\n", "-n"]
    top = {"variables": {"x": {"choices": choices}}}
    marks = """{{ x }} '{{ x }}' "{{ x }}" "$(printf %s. {{ x }})" a{{ x }}"""
    command = f"""# it's a comment\nprintf '%s\\0' {marks} > seen; {WRITE_F}"""
    simulator = bench.simulator(top=top, command=command)
    for id, choice in enumerate(choices, 1):
        assert simulator.run(trial(id, choice)).status == "ok"
        workdir = bench.store.workdir(id)
        assert (workdir / "seen").read_text().split("\0") == [choice] * 3 + [choice + ".", "a" + choice, ""]
        assert json.loads((workdir / "design.json").read_text()) == {"x": choice}
        assert not (workdir / "hacked").exists()


def test_paths_with_spaces_and_accents(bench):
    bench.folder = bench.root / "étude d'aile"
    bench.store = type(bench.store)(bench.folder / "runs" / "à 1")
    bench.write("mon cas/résoudre ça.sh.j2", "#!/bin/sh\necho 'traînée = {{ x }}' > 'sortie é.txt'\n", 0o755)
    top = {"outputs": {"f": {"file": "sortie é.txt", "regex": r"traînée = (\S+)"}}}
    simulator = bench.simulator(top=top, command="'./résoudre ça.sh'", case="mon cas")
    assert simulator.run(trial()).outputs == {"f": 0.5}


def test_a_command_that_deletes_its_directory_has_merely_failed(bench):
    outcome = bench.simulator(command='rm -r "$PWD"; echo gone').run(trial())
    assert (outcome.reason[:12], outcome.log) == ("missing file", "gone")
