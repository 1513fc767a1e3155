"""A real Grid Engine of one node, on a host of the test's own.

Installing Debian's packages would pull in a mail server and start daemons. So they are only unpacked, by
`.ci/unpack-grid-engine`, and laid over `/usr` on the test's host alone.
"""

import contextlib
import re
from pathlib import Path

from tests.support import ROOT, unavailable, wait_for

UNPACKED = ROOT / ".ci/grid-engine"
TOOLS, SHARE = Path("/usr/lib/gridengine"), Path("/usr/share/gridengine")

ENVIRONMENT = """\
pe_name {name}
slots 99
user_lists NONE
xuser_lists NONE
start_proc_args NONE
stop_proc_args NONE
allocation_rule $pe_slots
control_slaves FALSE
job_is_first_task TRUE
urgency_slots min
accounting_summary FALSE
qsort_args NONE
"""


def with_values(text, **values):
    """Return a configuration of `name value` lines, with some of its values replaced."""
    for name, value in values.items():
        text, count = re.subn(rf"^{name}\s(?:.*\\\n)*.*", f"{name} {value}", text, flags=re.MULTILINE)
        assert count == 1, name
    return text


class GridEngine:
    """Its one queue, `main`, has three slots and a limit of two hours."""

    def __init__(self, rig, host):
        if not (UNPACKED / "usr/lib/gridengine").is_dir():
            unavailable("Grid Engine, which .ci/unpack-grid-engine provides")
        self._rig, self.host = rig, host
        root = self._root = rig.folder / "sge"
        self.common = root / "default/common"
        for folder in (self.common, root / "database", root / "qmaster", root / "execd"):
            folder.mkdir(parents=True)
        for name in ("bin", "lib", "util", "utilbin"):
            (root / name).symlink_to(UNPACKED / "var/lib/gridengine" / name)
        rig.environment |= {"SGE_ROOT": str(root), "SGE_CELL": "default"}
        # Debian's commands in /usr/bin are shell scripts that cost more than the programs that they start.
        rig.environment["PATH"] = f"{TOOLS}:{rig.environment['PATH']}"
        host.do("mount", "-t", "overlay", "overlay", "-o", f"lowerdir={UNPACKED}/usr:/usr", "/usr")
        self._make_cell()
        self.master = self._start("sge_qmaster")
        wait_for(lambda: self._answers("qconf", "-sh"), "Grid Engine's master")
        self.do("qconf", "-as", host.name)
        self._configure("-Msconf", self.do("qconf", "-ssconf"), schedule_interval="0:0:1")
        self._configure("-Ap", ENVIRONMENT.format(name="smp"))
        queue = {"qname": "main", "hostlist": host.name, "slots": 3, "pe_list": "smp", "h_rt": "2:00:00"}
        self._configure("-Aq", self.do("qconf", "-sq"), load_thresholds="NONE", **queue)
        self._start("sge_execd")
        wait_for(lambda: "lx-" in self.do("qstat", "-f"), "Grid Engine's node")

    def _make_cell(self):
        root, defaults = self._root, UNPACKED / SHARE.relative_to("/")
        spools = {"spooling_params": root / "database", "qmaster_spool_dir": root / "qmaster"}
        bootstrap = with_values((defaults / "default-bootstrap").read_text(), admin_user="none", **spools)
        (self.common / "bootstrap").write_text(bootstrap)
        (self.common / "act_qmaster").write_text(f"{self.host.name}\n")
        values = {"execd_spool_dir": root / "execd", "min_uid": 0, "min_gid": 0, "mailer": "/bin/true"}
        configuration = with_values((defaults / "default-configuration").read_text(), **values)
        # A job that asks for memory can't start before its host has reported how much is free.
        configuration = with_values(configuration, login_shells="none", load_report_time="00:00:02")
        (root / "configuration").write_text(configuration)
        self.do(TOOLS / "spoolinit", "berkeleydb", "libspoolb", root / "database", "init")
        self.do(TOOLS / "spooldefaults", "configuration", root / "configuration")
        self.do(TOOLS / "spooldefaults", "complexes", SHARE / "util/resources/centry")
        self.do(TOOLS / "spooldefaults", "usersets", SHARE / "util/resources/usersets")
        self.do(TOOLS / "spooldefaults", "managers", "root")

    def _start(self, daemon):
        # Without the rig's mark, so that a test can ask for the run's processes alone.
        return self._rig.start(daemon, on=self.host, env={"SGE_ND": "1", "TEST_PROCESS_MARK": ""})

    def _configure(self, flag, text, **values):
        (self._root / "draft").write_text(with_values(text, **values))
        self.do("qconf", flag, self._root / "draft")

    def _answers(self, *words):
        with contextlib.suppress(AssertionError):
            return self.do(*words)

    def do(self, *words, **options):
        return self.host.do(*words, env=self._rig.environment, timeout=60, **options)

    def jobs(self):
        """Return the state of each job in the queue, by its id."""
        rows = map(str.split, self.do("qstat", "-s", "prs", "-u", "*").splitlines()[2:])
        return {row[0]: row[4] for row in rows}

    def run(self, *arguments, **options):
        return self._rig.mpp("run", self._rig.study, *arguments, on=self.host, **options)
