from mpp_dist.cli.results import report as report
