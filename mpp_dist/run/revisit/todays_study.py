"""Finds a run's study as it is today."""

from mpp_dist.results.result import Result
from mpp_dist.run.study_source import Flags, from_run
from mpp_dist.study import Study


def todays_study(run: Result) -> Study:
    """Return the study in the run's file, or the recorded one if `mpp.optimize` started the run."""
    return from_run(run.directory, Flags()).study if "files" in run.history.begin else run.study
