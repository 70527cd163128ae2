"""What can be checked of the manifests with no cluster. tests/kubernetes applies them."""

import json
import re
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest
import yaml

from support import ROOT

FOLDER = ROOT / "examples" / "kubernetes"
MANIFESTS = {m["kind"]: m for m in map(yaml.safe_load, map(Path.read_text, FOLDER.glob("*.yaml")))}
ROUTES = "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES"


def closed(schema):
    """Kubernetes drops or refuses unknown fields, which JSON Schema allows unless told not to."""
    if isinstance(schema, dict):
        schema = {key: closed(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
    return schema


@pytest.mark.parametrize("kind", ["DaskCluster", "DaskWorkerGroup", "DaskAutoscaler"])
def test_manifests_match_the_operators_schemas(kind):
    crds = files("dask_kubernetes") / "operator/deployment/helm/dask-kubernetes-operator/crds"
    crd = yaml.load((crds / f"{kind.lower()}.yaml").read_text(), yaml.CSafeLoader)["spec"]
    (version,) = crd["versions"]
    manifest = MANIFESTS[kind]
    assert manifest["apiVersion"] == f"{crd['group']}/{version['name']}"
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    validate = jsonschema.Draft202012Validator(schema).validate
    validate(manifest["spec"])
    with pytest.raises(jsonschema.ValidationError):
        validate({**manifest["spec"], "misspelt": 1})


def test_the_dockerfile_copies_what_exists():
    copies = re.findall(r"^COPY (.+) \S+$", (FOLDER / "Dockerfile").read_text(), re.MULTILINE)
    assert copies
    assert all((ROOT / name).exists() for line in copies for name in line.split())


def test_the_manifest_keeps_dasks_default_routes():
    defaults = yaml.safe_load((files("distributed") / "distributed.yaml").read_text())
    (container,) = MANIFESTS["DaskCluster"]["spec"]["scheduler"]["spec"]["containers"]
    (routes,) = [json.loads(e["value"]) for e in container["env"] if e["name"] == ROUTES]
    assert routes[:-1] == defaults["distributed"]["scheduler"]["http"]["routes"]
