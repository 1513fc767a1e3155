"""No container engine is needed: each service's own command runs on a host that has its name and volumes."""

import re
import subprocess
import sys

import pytest
import yaml

from tests.support import ROOT, wait_for

pytestmark = pytest.mark.slow

FILE = ROOT / "docker-compose.yml"
DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()
SERVICES = yaml.safe_load(re.sub(r"\$\{\w+:-([^}]*)\}", r"\1", FILE.read_text()))["services"]


def test_the_file_is_valid_and_publishes_only_the_service_on_loopback():
    schema = ("--builtin-schema", "vendor.compose-spec")
    subprocess.run([sys.executable, "-m", "check_jsonschema", *schema, FILE], check=True)
    published = {name: service["ports"] for name, service in SERVICES.items() if "ports" in service}
    assert published == {"coordinator": ["127.0.0.1:8750:8750"]}
    assert [name for name, service in SERVICES.items() if "MPP_TOKEN" in service["environment"]] == [
        "coordinator"
    ]


def test_the_image_has_its_sources_and_a_user_who_owns_the_volumes():
    (user,) = re.findall(r"^USER (\d+)$", DOCKERFILE, re.MULTILINE)
    assert int(user) > 0
    assert f"--uid {user} mpp" in DOCKERFILE
    owned = re.search(r"install -d -o mpp .*", DOCKERFILE)[0].split()
    assert {volume.split(":")[1] for each in SERVICES.values() for volume in each["volumes"]} <= set(owned)
    let_in = (ROOT / ".dockerignore").read_text().splitlines()
    sources = " ".join(re.findall(r"^COPY ([^-].*) \S+$", DOCKERFILE, re.MULTILINE)).split()
    assert sources
    for source in sources:
        assert (ROOT / source).exists()
        assert f"!{source}" in let_in


class Container:
    def __init__(self, rig, host, service):
        self._rig, self.host, self._service = rig, host, SERVICES[service]
        host.hide("/srv")
        host.hide(rig.study)
        for volume in self._service["volumes"]:
            name, target, *mode = volume.split(":")
            (rig.folder / name).mkdir(exist_ok=True)
            host.do("mkdir", target)
            host.do("mount", "--bind", "-o", *(mode or ["rw"]), rig.folder / name, target)
        self.start()

    def start(self):
        self.process = self._run(self._service["command"])

    def check_health(self):
        kind, *command = self._service["healthcheck"]["test"]
        assert kind == "CMD"
        self._run(command).ends()

    def _run(self, command):
        return self._rig.start(*command, on=self.host, env=self._service["environment"])


@pytest.mark.systems
def test_the_commands_finish_a_study_across_a_restart_of_the_coordinator(installed, rig, network):
    rig.write_study(8)
    rig.gate.allow(2)
    scheduler = Container(rig, network.host("scheduler"), "scheduler")
    scheduler.process.says("run a study with")
    workers = [Container(rig, network.host(name), "worker") for name in ("worker1", "worker2")]
    coordinator = Container(rig, network.host("coordinator"), "coordinator")
    coordinator.process.says("token=")
    place, token = re.search(r"http://(\S+)/\?token=([\w-]+)", coordinator.process.output).groups()
    assert SERVICES["coordinator"]["ports"] == [f"{place}:8750"]

    submission = ("submit", rig.study, "--server", "http://coordinator:8750")
    rig.mpp(*submission, on=network.host("desk"), env={"MPP_TOKEN": token}).ends()
    rig.gate.await_starts(4)
    for container in (scheduler, workers[0], coordinator):
        container.check_health()

    # A container takes all its processes with it.
    coordinator.host.kill_processes()
    coordinator.start()
    rig.gate.open()
    (rig.directory,) = {journal.parent for journal in (rig.folder / "runs").rglob("journal.jsonl")}
    wait_for(lambda: rig.result().state == "finished", "the run to finish", 200)
    rig.assert_complete(8)
