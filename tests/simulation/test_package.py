"""What is refused before any simulation runs, and what must not be."""

import os

import pytest

from mpp_dist.errors import StudyError
from mpp_dist.simulation import templates
from mpp_dist.simulation.packaging import case
from mpp_dist.study.outputs import OutputSource
from mpp_dist.study.simulation import SimulationSettings


@pytest.fixture
def bench_with_files(bench):
    bench.write("model.py", "raise SystemExit('never imported here')\ndef simulate(design): ...")
    bench.write("broken.py", "\n\nx = 1\ndef simulate(:")
    bench.write("solve.sh", "#!/bin/sh\n", 0o755)
    bench.write("case/Allrun", "#!/bin/sh\n", 0o755)
    bench.write("case/plain.sh", "#!/bin/sh\n", 0o644)
    bench.write("case/windows.sh", b"#!/bin/sh\r\n", 0o755)
    return bench


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "give one of function"),
        ({"function": "modle.py:simulate"}, r"modle.py doesn't exist; did you mean 'model.py'\?"),
        ({"function": "model.py:simulat"}, r"has no function 'simulat'; did you mean 'simulate'\?"),
        ({"function": "model:simulat"}, "has no function 'simulat'"),
        ({"function": "absent.model:simulate"}, "there is no module 'absent.model'"),
        ({"function": "broken.py:simulate"}, "broken.py, line 2: invalid syntax"),
        ({"command": "true", "parser": "model.py:read"}, "simulation.parser: .* has no function 'read'"),
        ({"command": "absent_solver -i deck"}, "'absent_solver' was not found on the PATH; install it"),
        (
            {"command": "A=1 true > log 2>&1 && \\\n absent_solver {{ x }} | cat"},
            "'absent_solver' was not found",
        ),
        ({"command": "/opt/absent/solver"}, "/opt/absent/solver was not found"),
        ({"command": "$MPP_STUDY_DIR/absent.sh"}, "absent.sh was not found"),
        ({"command": "./solve.sh"}, r'beside the study.*write "\$MPP_STUDY_DIR/solve.sh"'),
        ({"command": "solve.sh"}, "beside the study"),
        ({"command": "python model.py"}, "model.py is beside the study"),
        ({"command": "Allrun", "case": "case"}, "write ./Allrun"),
        ({"command": "./Allrn", "case": "case"}, "is not in the case"),
        ({"command": "./plain.sh", "case": "case"}, r"run chmod \+x"),
        ({"command": "./windows.sh", "case": "case"}, "Windows line breaks"),
        ({"command": "true", "case": "cas"}, "cas doesn't exist"),
        ({"command": "true", "case": "model.py"}, "is a file"),
        ({"command": "true", "case": "case", "link": "*.msh"}, r"nothing in .* matches '\*.msh'"),
        ({"command": "true", "stdin": "typed"}, "won't have 'typed'"),
        ({"command": "true", "env": {"OUT": "/tmp/$MPP_TRIAL_ID"}}, "set once for all trials"),
        ({"command": "echo {{ y }}"}, "the command, line 1: 'y' is not a variable"),
        ({"command": "echo {{ x"}, "template error in the command, line 1"),
    ],
)
def test_a_simulation_that_cannot_run_is_refused(bench_with_files, settings, message):
    with pytest.raises(StudyError, match=message):
        bench_with_files.pack(**settings)


@pytest.mark.parametrize(
    "command",
    [
        "source /opt/solver/bashrc && absent_solver",
        "module load solver; absent_solver",
        "export PATH=/opt/bin:$PATH; absent_solver",
        "PATH=/opt/bin absent_solver",
        "absent_solver || true",
        "$SOLVER -i deck",
        "cp /bin/true made && ./made",
        'cd "$MPP_STUDY_DIR" && python model.py',
        "cat <<END\nabsent_solver\nEND",
        "for i in 1 2; do echo $i; done",
        "solve() { true; }; solve",
        "echo 'a; absent_solver' # && absent_solver",
        "ulimit -s unlimited; time ./Allrun",
        "x=$(echo 1); [ $x = 1 ] && echo ${#x}",
        "{% if x > 1 %}true{% else %}false{% endif %}",
        "echo " + "a" * 5000,
        "echo 'never closed",
    ],
)
def test_a_command_that_may_work_is_not_refused(bench_with_files, command):
    assert bench_with_files.pack(command=command, case="case").job.command == command


def test_the_path_of_the_study_counts(bench_with_files):
    package = bench_with_files.pack(
        command="solve.sh >> $MPP_STUDY_DIR/model.py", env={"PATH": "$MPP_STUDY_DIR:$PATH"}
    )
    assert list(package.fingerprints) == ["solve.sh"]


@pytest.mark.parametrize(
    "source", ["from other import *", "from other import f as simulate", "simulate = max"]
)
def test_a_function_may_be_defined_in_any_way(bench, source):
    bench.write("model.py", source)
    assert list(bench.pack(function="model.py:simulate").fingerprints) == ["model.py"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n{% set a = 1 %}\n{{ a * hieght }}", r"case/deck.j2, line 3: 'hieght' is not a .*'height'\?"),
        ("{% if false %}{{ design['hieght'] }}{% endif %}", "'hieght' is not a variable"),
        ("{{ design.hieght }}", "'hieght' is not a variable"),
        ("{{ wall-gauge }}", r'write design\["wall-gauge"\]'),
        ("{{ height | rund }}", "No filter named 'rund'"),
        ("{% include 'other' %}", "can't load another"),
        ("x\n{% for i in range(3) %}", "template error in case/deck.j2, line 2"),
    ],
)
def test_a_bad_template_is_refused(bench, text, message):
    bench.write("case/deck.j2", text.encode())
    top = {"variables": {"height": {"min": 0, "max": 1}, "wall-gauge": {"min": 0, "max": 1}}}
    with pytest.raises(StudyError, match=message):
        bench.pack(top=top, command="true", case="case")


def test_what_cannot_be_copied_is_named(bench):
    folder = bench.write("case/deck", "").parent
    for make, message in [
        (lambda path: path.symlink_to("../nowhere"), "odd can't be read"),
        (lambda path: path.symlink_to("odd"), "odd is part of a loop"),
        (lambda path: path.symlink_to(folder.parent), "odd/case links back"),
        (os.mkfifo, "Not a regular file"),
    ]:
        make(folder / "odd")
        with pytest.raises(StudyError, match=message):
            bench.pack(command="true", case="case")
        (folder / "odd").unlink()


def test_limits_of_the_case(bench_with_files, monkeypatch):
    os.truncate(bench_with_files.write("big/mesh.j2", ""), templates.MAX_TEMPLATE_BYTES + 1)
    with pytest.raises(StudyError, match="larger than a template may be"):
        bench_with_files.pack(command="true", case="big")
    monkeypatch.setattr(case, "MAX_CASE_FILES", 2)
    with pytest.raises(StudyError, match="has over 2 files"):
        bench_with_files.pack(command="true", case="case")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"function": "model.py"}, 'function: expected "file.py:name"'),
        ({"function": "m.py:f", "command": "a"}, "command: can't stand with function"),
        ({"function": "m.py:f", "format": "dakota"}, "format: applies to a command"),
        ({"command": "a", "format": "dakota", "parser": "r.py:f"}, "parser: can't stand with format"),
        ({"command": " "}, "command: is empty"),
        ({"command": "a" * 10_001}, "command: is too long"),
        ({"command": "a", "link": "mesh"}, "link: names files of the case"),
        ({"command": "a", "stdin": "../typed"}, "stdin: .* is outside the work directory"),
        ({"command": "a", "exit_codes": [256]}, "exit_codes.0: expected less than or equal to 255"),
        ({"command": "a", "forbid": ["two\nlines"]}, "forbid.0: expected part of one line"),
        ({"command": "a", "env": {"A B": "1"}}, "env.A B: an environment variable's name"),
        ({"command": "a", "keep": "fronts"}, r"did you mean 'front'\?"),
        ({"command": "a", "retries": -1}, "retries: expected greater than or equal to 0"),
    ],
)
def test_bad_simulation_tables(table, message):
    with pytest.raises(StudyError, match=message):
        SimulationSettings(**table)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"file": "a"}, "doesn't say how to find the number"),
        ({"regex": "(a)", "column": 1}, "regex and column can't stand together"),
        ({"regex": "a"}, "has 0 groups"),
        ({"regex": "(a"}, "is not a regular expression"),
        ({"regex": "(a)" + "b" * 1000}, "the limit is 1,000"),
        ({"column": 0}, "counted from 1"),
        ({"column": 1, "row": "average"}, "'average' is not allowed"),
        ({"column": 1, "last": 5}, "last = N needs row"),
        ({"column": 1, "row": "mean", "last": 10**7}, "less than or equal to 1000000"),
        ({"path": "a.b"}, "add file"),
        ({"regex": "(a)", "where": {"alpha": 4}}, "where picks the rows of a table"),
        ({"file": "/tmp/shared.dat", "column": 1}, "trials would share it"),
        ({"plausible": {"min": 2, "max": 1}}, "swap them"),
    ],
)
def test_bad_output_tables(table, message):
    with pytest.raises(StudyError, match=message):
        OutputSource(**table)
