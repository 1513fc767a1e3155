"""A real Slurm of one node, on a host of the test's own."""

import contextlib
import os
import subprocess

from tests.support import need, wait_for

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host.name}({host.address})
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
MessageTimeout=60
MinJobAge=900
ReturnToService=2
NodeName={host.name} NodeAddr={host.address} CPUs=4 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def leave_cgroups_alone(folder):
    """Since version 24, Slurm uses this machine's cgroups unless it is told not to."""
    environment = os.environ | {"SLURM_CONF": str(folder / "slurm.conf")}
    version = subprocess.check_output(["slurmd", "-V"], env=environment, text=True).split()[-1]
    if int(version.partition(".")[0]) >= 24:
        (folder / "cgroup.conf").write_text("CgroupPlugin=disabled\n")


class Slurm:
    def __init__(self, rig, host):
        need("mungekey", "munged", "slurmctld", "slurmd", "sbatch")
        self._rig, self.host = rig, host
        # Socket paths are limited to about a hundred characters, which a test's own folder can exceed.
        host.hide("/run")
        folder = "/run/slurm"
        host.do("mkdir", "-p", f"{folder}/state", f"{folder}/spool")
        configuration = rig.folder / "slurm.conf"
        configuration.write_text(CONFIGURATION.format(host=host, folder=folder))
        leave_cgroups_alone(rig.folder)
        rig.environment["SLURM_CONF"] = str(configuration)

        host.do("mungekey", "--create", f"--keyfile={folder}/munge.key")
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed", "log")]
        host.do("munged", "--force", f"--socket={folder}/munge.sock", *files)
        # Without the rig's mark, so that a test can ask for the run's processes alone.
        for daemon in ("slurmctld", "slurmd"):
            rig.start(daemon, "-D", "-c", on=host, env={"TEST_PROCESS_MARK": ""})
        wait_for(self._is_up, "Slurm's node")

    def _is_up(self):
        with contextlib.suppress(AssertionError):
            return self.do("sinfo", "--noheader", "--format=%T").strip() == "idle"

    def do(self, *words):
        return self.host.do(*words, env=self._rig.environment)

    def jobs(self, states=None):
        """Return each job's state by its id. By default, only jobs in the queue are included."""
        lines = self.do("squeue", "--noheader", "--format=%i %T", *([f"--states={states}"] if states else []))
        return dict(map(str.split, lines.splitlines()))

    def run(self, *arguments, **options):
        return self._rig.mpp("run", self._rig.study, *arguments, on=self.host, **options)
