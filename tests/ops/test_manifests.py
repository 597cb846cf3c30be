"""The systemd units, the Kubernetes manifests and the Compose file. They are validated here, and not run."""

import os
import re
import shlex
import subprocess

import kubernetes_validate
import pytest
import yaml

from harness import DEPLOY, TIMEOUT_SECONDS

UNITS = sorted((DEPLOY / "systemd").glob("*.service"))
OBJECTS = [each for path in (DEPLOY / "kubernetes").glob("*.yaml") for each in yaml.safe_load_all(path.read_text())]
ZONE_LABEL = "topology.kubernetes.io/zone"


def assert_parses(arguments):
    """Checks a server's command line without starting the server, by appending an unknown setting.

    Terrace reads settings after it has parsed every other argument and before it opens anything, so an error about
    that setting proves that the rest was accepted.
    """
    command = [os.environ["TERRACE_BIN"], *arguments, "--set", "last=1"]
    done = subprocess.run(command, check=False, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)
    assert "unknown setting 'last'" in done.stderr, done.stderr


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.name)
def test_a_unit_is_valid_and_its_command_line_parses(unit, tmp_path):
    text = unit.read_text().replace("/usr/local/bin/terrace", os.environ["TERRACE_BIN"])
    (tmp_path / unit.name).write_text(text)
    done = subprocess.run(["systemd-analyze", "verify", tmp_path / unit.name], check=True, capture_output=True)
    assert unit.name.encode() not in done.stderr

    variables = dict(re.findall(r"^(\w+)=(.*)$", (DEPLOY / "systemd/terrace.env").read_text(), re.MULTILINE))
    line = re.search(r"ExecStart=(.*)", text.replace("\\\n", ""))[1]
    line = re.sub(r"\$\{(\w+)\}", lambda name: variables[name[1]], line)
    assert_parses(shlex.split(line.replace("/etc/terrace/terrace.toml", str(DEPLOY / "terrace.toml")))[1:])


@pytest.mark.parametrize("resource", OBJECTS, ids=lambda each: f"{each['kind']}-{each['metadata']['name']}")
def test_a_manifest_fits_the_schema_and_its_command_line_parses(resource):
    kubernetes_validate.validate(resource, "1.34", strict=True)
    if resource["kind"] == "StatefulSet":
        variables = {
            "POD": "pod-0",
            "ZONE": "a",
            **next(each["data"] for each in OBJECTS if each["kind"] == "ConfigMap"),
        }
        [container] = resource["spec"]["template"]["spec"]["containers"]
        assert_parses([re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], it) for it in container["args"]])


def test_kubernetes_spreads_both_roles_over_zones_and_tells_region_servers_theirs():
    pods = {each["metadata"]["name"]: each["spec"]["template"] for each in OBJECTS if each["kind"] == "StatefulSet"}
    for pod in pods["terrace-master"], pods["terrace-regionserver"]:
        [spread] = pod["spec"]["topologySpreadConstraints"]
        assert (spread["topologyKey"], spread["maxSkew"], spread["whenUnsatisfiable"]) == (
            ZONE_LABEL,
            1,
            "DoNotSchedule",
        )
        assert spread["labelSelector"]["matchLabels"] == pod["metadata"]["labels"]
    [container] = pods["terrace-regionserver"]["spec"]["containers"]
    [zone] = [each for each in container["env"] if each["name"] == "ZONE"]
    assert zone["valueFrom"]["fieldRef"]["fieldPath"] == f"metadata.labels['{ZONE_LABEL}']"
    assert "--zone=$(ZONE)" in container["args"]


def test_compose_and_systemd_give_each_region_server_a_zone():
    services = yaml.safe_load((DEPLOY / "docker/compose.yaml").read_text())["services"].values()
    commands = [each["command"].split() for each in services if each["command"].startswith("regionserver")]
    assert len({command[command.index("--zone") + 1] for command in commands}) == 3
    assert "--zone=${ZONE}" in (DEPLOY / "systemd/terrace-regionserver.service").read_text()
    assert re.search(r"^ZONE=\w", (DEPLOY / "systemd/terrace.env").read_text(), re.MULTILINE)
