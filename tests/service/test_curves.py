"""A study is sent with its measurements, and its run is downloaded with its curves."""

import io
import tarfile
from pathlib import Path

import pytest

from mpp_dist import StudyError
from mpp_dist.service.client import ServiceClient
from mpp_dist.service.uploads.archives import Limits, bundle
from mpp_dist.study import load_study
from tests.curves.test_long_lists import record_run
from tests.curves.test_runs import STUDY, folder, misfits  # noqa: F401

pytestmark = pytest.mark.slow


def test_a_calibration_runs_on_the_service(service, folder):  # noqa: F811
    client = ServiceClient(service.url, service.token)
    run = client.submit(folder, budget=3, seed=1)["id"]
    service.wait(run, state="finished")
    result = client.load(run)
    assert misfits(result) == {1: 2, 2: 0, 3: None}
    assert len(result.front[0].outputs["v"]) == 301


def packed(study):
    bundle(load_study(study), Path("study.toml"), archive := io.BytesIO(), Limits.for_uploads_of(10**6))
    with tarfile.open(fileobj=io.BytesIO(archive.getvalue())) as tar:
        return tar.getnames()


def test_a_start_is_sent_with_its_curves_and_measurements_outside_are_refused(folder):  # noqa: F811
    (folder / "runs/old").mkdir(parents=True)
    record_run(folder / "runs/old")
    (folder / "study.toml").write_text(STUDY + '[start]\nfrom = "runs/old"\n')
    assert sum(name.endswith(".json.gz") for name in packed(folder)) == 6
    (folder / "test.csv").rename(folder.parent / "test.csv")
    (folder / "study.toml").write_text(STUDY.replace("test.csv", "../test.csv"))
    with pytest.raises(StudyError, match=r"curves\.m\.measured\.file: \.\./test\.csv is outside"):
        packed(folder)
