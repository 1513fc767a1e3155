"""The `mpp` command. Each command imports what it needs when it runs, so that `mpp --help` is instant."""

from mpp_dist.cli.app import main

__all__ = ["main"]
