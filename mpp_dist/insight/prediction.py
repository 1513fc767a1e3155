from mpp_dist.insight.api import prediction as prediction
