"""Moved to `document`."""

from mpp_dist.simulation.readers.document import read_whole as read_whole
