"""The systemd units and the Kubernetes manifests. They are validated here, and not run."""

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
        variables = {"POD": "pod-0", **next(each["data"] for each in OBJECTS if each["kind"] == "ConfigMap")}
        [container] = resource["spec"]["template"]["spec"]["containers"]
        assert_parses([re.sub(r"\$\((\w+)\)", lambda name: variables[name[1]], it) for it in container["args"]])
