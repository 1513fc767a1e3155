"""A run as one page: a file that works offline, or the same page kept up to date by a server."""

from mpp_dist.report.page import render, report_json, revision

__all__ = ["render", "report_json", "revision"]
