"""A real Slurm of four nodes with fake GPUs, each in namespaces of its own. It also works outside pytest.

    with closing(Network(folder)) as network:
        slurm = SlurmNodes(folder, network, environment)
        subprocess.run(slurm.login.command("mpp", "run", ...), env=environment)

Closing the network ends every daemon and job.
"""

import contextlib
import os
import stat
import subprocess
from pathlib import Path

import psutil

from tests.cluster.batch.slurm import leave_cgroups_alone
from tests.support import need, wait_for

CONFIGURATION = """\
ClusterName=test
SlurmctldHost=login({address})
SlurmUser=root
AuthInfo=socket=/run/munge.sock
StateSaveLocation={folder}/state
SlurmdSpoolDir=/run/spool
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd.pid
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/%n.log
TmpFS=/run
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=500
GresTypes=gpu
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
MessageTimeout=20
SlurmdTimeout={node_timeout}
KillWait=5
MinJobAge=900
ReturnToService=2
NodeName=n[1-4] CPUs={cores} RealMemory=8000 Gres=gpu:2
PartitionName=main Nodes=ALL Default=YES MaxTime=INFINITE State=UP PriorityTier=1 GraceTime={grace}
PartitionName=urgent Nodes=ALL MaxTime=INFINITE State=UP PriorityTier=2 PreemptMode=OFF
"""


class SlurmNodes:
    """The nodes n1 to n4 have `cores` cores and two GPUs each, and `login` runs the controller.

    SLURM_CONF is added to `environment`. A pre-empted job has `grace` seconds, and a node counts as dead
    after about `node_timeout`.
    """

    def __init__(self, folder, network, environment, *, cores=2, grace=10, node_timeout=30):
        need("mungekey", "munged", "slurmctld", "slurmd", "sbatch")
        self._network, self.environment = network, environment
        self.folder = folder = folder / "slurm"
        (folder / "state").mkdir(parents=True)
        self.login = network.host("login")
        self.nodes = {f"n{number}": network.host(f"n{number}") for number in range(1, 5)}
        values = {"cores": cores, "grace": grace, "node_timeout": node_timeout}
        (folder / "slurm.conf").write_text(
            CONFIGURATION.format(address=self.login.address, folder=folder, **values)
        )
        leave_cgroups_alone(folder)
        environment["SLURM_CONF"] = str(folder / "slurm.conf")
        # Slurm takes only a device for a GPU. These are copies of /dev/null and /dev/zero.
        for number, minor in enumerate((3, 5)):
            os.mknod(folder / f"gpu{number}", stat.S_IFCHR | 0o666, os.makedev(1, minor))
        (folder / "gres.conf").write_text(f"Name=gpu File={folder}/gpu[0-1]\n")
        subprocess.run(["mungekey", "--create", f"--keyfile={folder}/munge.key"], check=True)

        self._boot(self.login)
        self.start_controller()
        for name in self.nodes:
            self.revive_node(name)
        self.await_idle()

    def do(self, *words):
        return self.login.do(*words, env=self.environment)

    def jobs(self, states=None, partition="main"):
        """Return each job's state by its id. By default, only jobs in the queue are included."""
        selection = [f"--partition={partition}", *([f"--states={states}"] if states else [])]
        return dict(
            map(str.split, self.do("squeue", "--noheader", "--format=%i %T", *selection).splitlines())
        )

    def nodes_of(self, job):
        """Return the names of a job's nodes. The first runs its script."""
        listed = self.do("squeue", "--noheader", f"--jobs={job}", "--format=%N").strip()
        return self.do("scontrol", "show", "hostnames", listed).split() if listed else []

    def processes(self, *names):
        """Return the living processes with these names on each node that has any."""
        places = {Path(f"/proc/{host.pid}/ns/net").readlink(): name for name, host in self.nodes.items()}
        found = {}
        for process in psutil.process_iter(["name", "status"]):
            if process.info["name"] in names and process.info["status"] != psutil.STATUS_ZOMBIE:
                with contextlib.suppress(OSError, KeyError):
                    found.setdefault(places[Path(f"/proc/{process.pid}/ns/net").readlink()], []).append(
                        process
                    )
        return found

    def await_idle(self):
        def states():
            with contextlib.suppress(AssertionError):
                return set(self.do("sinfo", "--noheader", "--format=%T").split())

        wait_for(lambda: states() == {"idle"}, "Slurm's nodes")

    def preempt(self, job, seconds=1):
        """Have an urgent job take the job's nodes for some seconds. The job is then requeued."""
        nodes = self.nodes_of(job)
        request = [
            "--partition=urgent",
            "--exclusive",
            f"--nodes={len(nodes)}",
            f"--nodelist={','.join(nodes)}",
        ]
        self.do("sbatch", *request, "--output=/dev/null", f"--wrap=sleep {seconds}")

    def kill_node(self, name):
        """End a node as a power cut would, with no last packet."""
        self._network.cut(self.nodes[name])
        self.nodes[name].kill_processes()

    def revive_node(self, name):
        host = self.nodes[name]
        self._network.restore(host)
        self._boot(host)
        self._daemon(host, "slurmd", "-c", "-b")

    def stop_controller(self):
        """Shut the controller down. Its jobs run on."""
        controller = psutil.Process(int(self.login.do("cat", "/run/slurmctld.pid")))
        controller.terminate()
        wait_for(lambda: not _is_alive(controller), "the controller to stop")

    def start_controller(self):
        self._daemon(self.login, "slurmctld", "-i")

    def _boot(self, host):
        """Give a host an empty /run and /dev/shm, and its own munged."""
        files = " ".join(f"--{name}-file=/run/munge.{name}" for name in ("pid", "seed", "log"))
        host.do(
            *("sh", "-ec"),
            "mount -t tmpfs none /run; mount -t tmpfs none /dev/shm; mkdir /run/spool; "
            f'munged --force --socket=/run/munge.sock --key-file="$0" {files}',
            self.folder / "munge.key",
        )

    def _daemon(self, host, *words):
        # Without a test's mark, so that the test can ask for the run's processes alone.
        host.do(*words, env={"PATH": os.environ["PATH"], "SLURM_CONF": self.environment["SLURM_CONF"]})


def _is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False
