from pydantic import Field

from mpp_dist.problem.declared import Declared


class StartSettings(Declared):
    """The study's `[start]` table: a warm start from a CSV file or an earlier run's directory."""

    source: str = Field(alias="from", min_length=1)
