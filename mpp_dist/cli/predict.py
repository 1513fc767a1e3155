from mpp_dist.cli.models import predict as predict
