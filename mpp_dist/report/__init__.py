"""Shows a run as one HTML page, which works offline as a file or is kept up to date by the service."""

from mpp_dist.report.data import model_data
from mpp_dist.report.page import render, report_json, revision

__all__ = ["model_data", "render", "report_json", "revision"]
