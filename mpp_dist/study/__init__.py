"""What the user declares in a study file."""

from mpp_dist.study.file import load_study, study_file
from mpp_dist.study.study import Study

__all__ = ["Study", "load_study", "study_file"]
