from mpp_dist.cli.models import explain as explain
