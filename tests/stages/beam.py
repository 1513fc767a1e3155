"""A small staged study of shell commands, which notes each task that it starts."""

import shutil
from collections import Counter

import mpp_dist

STUDY = r"""
name = "beam"
budget = 6
seed = 1
[variables]
h = { min = 1, max = 3, type = "integer" }
t = { min = 1, max = 2, type = "integer" }
[objectives]
mass = "minimize"
worst = "minimize"
[constraints]
mass = { max = 25 }
[formulas]
worst = "max(stress)"
[search]
method = "grid"
[simulation]
timeout = "1m"
keep = "all"
[stages.mesh]
command = '''echo mesh >> "$MPP_STUDY_DIR/starts"; echo {{ h }} > mesh
  echo mass {{ 10 * h }} net {{ 9 * h }} lean {{ 5 * h }}'''
uses = ["h"]
screen = ["mass"]
cost = 2
outputs.mass = { regex = 'mass (\S+)' }
[stages.solve]
needs = ["mesh"]
link = ["mesh"]
for_each = { up = { load = 600 }, down = { load = 300 } }
command = '''echo solve >> "$MPP_STUDY_DIR/starts"; cat mesh &&
  echo stress {{ load / mass / t }} peak {{ 2 * load / mass / t }}'''
outputs.stress = { regex = 'stress (\S+)' }
[cluster]
slots = 1
"""


class Beam:
    def __init__(self, folder):
        self.folder, self.file, self.run = folder, folder / "study.toml", folder / "runs" / "beam"
        if not self.file.exists():
            folder.mkdir(exist_ok=True)
            self.file.write_text(STUDY)

    def copy(self, folder):
        return Beam(shutil.copytree(self.folder, folder, symlinks=True))

    def edit(self, old, new):
        text = self.file.read_text()
        assert old in text
        self.file.write_text(text.replace(old, new))

    def starts(self):
        """Return how many tasks of each stage have started since the last call."""
        path = self.folder / "starts"
        found = Counter(path.read_text().split() if path.exists() else ())
        path.write_text("")
        return found

    def load(self):
        return mpp_dist.load(self.run)

    def find(self, **design):
        """Return the latest evaluation of a design."""
        return [each for each in self.load().evaluations if each.design == design][-1]
