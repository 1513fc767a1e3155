"""What differs between batch systems: their directives, their commands and what those print."""

from mpp_dist.cluster.providers.batch.systems.base import BatchSystem
from mpp_dist.cluster.providers.batch.systems.lsf import Lsf
from mpp_dist.cluster.providers.batch.systems.pbs import Pbs
from mpp_dist.cluster.providers.batch.systems.sge import GridEngine
from mpp_dist.cluster.providers.batch.systems.slurm import Slurm

SYSTEMS: dict[str, type[BatchSystem]] = {"slurm": Slurm, "pbs": Pbs, "sge": GridEngine, "lsf": Lsf}
