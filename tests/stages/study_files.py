"""A small staged study as a user would type it, and ways to edit and pack it."""

from mpp_dist.simulation.packaging.packing import pack_study
from mpp_dist.study import load_study

POINTS = "for_each = { takeoff = { load = 2000 }, cruise = { load = 1200 } }"
STUDY = f"""\
budget = 12

[variables]
h = {{ min = 1.0, max = 10.0 }}
t = {{ min = 1.0, max = 3.0 }}

[objectives]
mass = "minimize"
worst = "minimize"

[constraints]
mass = {{ max = 40 }}
stress = {{ max = 500 }}

[formulas]
worst = "max(stress)"
slender = "h / t"

[simulation]
case = "case"
timeout = "1m"

[stages.mesh]
command = "sh mesh.sh"
uses = ["h"]
screen = ["mass"]
outputs.mass = {{ regex = 'mass = (.+)' }}

[stages.solve]
needs = ["mesh"]
{POINTS}
command = "sh solve.sh"
outputs.stress = {{ regex = 'stress = (.+)' }}
"""
FILES = {
    "study.toml": STUDY,
    "case/mesh.sh": "cat plate.geo",
    "case/plate.geo.j2": "mass = {{ h }}",
    "case/solve.sh": "cat plate.inp",
    "case/plate.inp.j2": "stress = {{ load / mass / t }}",
}


def written(folder, *edits):
    """Write the study and load it. An edit is (old, new) for the study's text, or (file, old, new)."""
    files = dict(FILES)
    for *where, old, new in edits:
        name = where[0] if where else "study.toml"
        assert old in files.setdefault(name, "")
        files[name] = files[name].replace(old, new, 1) if old else files[name] + new
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return load_study(folder)


def packed(folder, *edits):
    return pack_study(written(folder, *edits), ship=True)


def in_mesh(line):
    return "[stages.mesh]\n", f"[stages.mesh]\n{line}\n"


def in_solve(line):
    return "[stages.solve]\n", f"[stages.solve]\n{line}\n"


def in_table(table, line):
    return f"[{table}]\n", f"[{table}]\n{line}\n"


def stage(name, *lines):
    return "", "\n".join([f"\n[stages.{name}]", 'command = "true"', *lines, ""])
