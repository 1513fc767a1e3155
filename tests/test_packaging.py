import os
import subprocess
import sys
import zipfile

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow


def test_the_wheel_works_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        names = wheel.namelist()
    assert {name.split("/")[0] for name in names if ".dist-info" not in name} == {"mpp_dist"}
    assert not [name for name in names if ("/workers/" in name and "/runs/" in name) or "__pycache__" in name]
    sources = {path.relative_to(ROOT).as_posix() for path in (ROOT / "mpp_dist").rglob("*.*")}
    assert {name for name in sources if "__pycache__" not in name} <= set(names)

    def installed(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=environment, text=True)

    assert installed("-c", "import mpp_dist; print(mpp_dist.__file__)").startswith(str(tmp_path))
    installed("-m", "mpp_dist", "init", "truss", "s")
    assert "4 of 4 simulations, 0 failed" in installed(
        "-m", "mpp_dist", "run", "s/study.toml", "--budget", "4"
    )
