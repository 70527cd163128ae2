"""The real servers: etcd, Kubernetes' control plane, the dask-kubernetes operator and MinIO."""

import json
import os
import secrets
import shutil
import ssl
import subprocess
import sys
from importlib.resources import files
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from rig import until

from .network import HUB, SERVICE_RANGE

PROGRAMS = "etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubectl", "minio"

S3_CREDENTIALS = {
    "AWS_ACCESS_KEY_ID": "dummy-key-id",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret-value",
    "AWS_ENDPOINT_URL": f"http://{HUB}:9000",
    "AWS_DEFAULT_REGION": "us-east-1",
}

_API = f"https://{HUB}:6443"
_CRDS = "operator/deployment/helm/dask-kubernetes-operator/crds"
# Those that act on nodes are left out, since no kubelet sends heartbeats.
_CONTROLLERS = "deployment,replicaset,garbagecollector,disruption,endpointslice"


def why_not():
    if not os.environ.get("CEC_ISOLATED"):
        return "it needs a Kubernetes control plane, which `tox -e kubernetes` starts"
    if missing := [program for program in PROGRAMS if not shutil.which(program)]:
        return f"it needs {', '.join(missing)}, which `tox -e kubernetes` installs"
    return None


def base_environment():
    """Return what every process gets. Nothing else is inherited, and so no credentials."""
    inherited = "PATH", "PYTHONPATH", "PYTHONPYCACHEPREFIX", "NUMBA_CACHE_DIR"
    environment = {name: os.environ[name] for name in inherited if name in os.environ}
    return environment | {"AWS_EC2_METADATA_DISABLED": "true"}


def answers(request, timeout=1, context=None):
    """Whether a URL or a `Request` gets an answer of success."""
    try:
        urlopen(request, timeout=timeout, context=context).close()
    except OSError:
        return False
    return True


class Servers:
    """Each server's log is in ``folder``."""

    def __init__(self, folder):
        self.folder = folder
        self._processes = {}
        self._token = secrets.token_hex()
        self._certificate = folder / "certificates" / "apiserver.crt"
        self._environment = base_environment() | {
            "HOME": str(folder),
            "KUBECONFIG": str(folder / "kubeconfig"),
        }

    def start(self):
        self._start_s3()
        self._start_api()
        self.kubectl("create", "-f", files("dask_kubernetes") / _CRDS)
        self.kubectl("wait", "--for=condition=Established", "crd", "--all")
        alone = f"--kubeconfig={self.folder}/kubeconfig", "--leader-elect=false", "--secure-port=0"
        self._run("kube-controller-manager", *alone, f"--controllers={_CONTROLLERS}")
        self._run("kube-scheduler", *alone)
        kopf = Path(sys.executable).with_name("kopf")
        self._run(kopf, "run", "-m", "dask_kubernetes.operator.controller", "--all-namespaces")

    def _run(self, program, *arguments, **environment):
        name = Path(program).name
        with (self.folder / f"{name}.log").open("w") as log:
            self._processes[name] = subprocess.Popen(
                [program, *arguments],
                env=self._environment | environment,
                stdout=log,
                stderr=log,
                cwd=self.folder,
            )

    def _until(self, condition):
        def holds():
            for name, process in self._processes.items():
                assert process.poll() is None, f"{name} has ended: {self.log(name)[-2000:]}"
            return condition()

        until(holds, 120)

    def _start_s3(self):
        self._run(
            "minio",
            "server",
            "objects",
            f"--address={HUB}:9000",
            MINIO_ROOT_USER=S3_CREDENTIALS["AWS_ACCESS_KEY_ID"],
            MINIO_ROOT_PASSWORD=S3_CREDENTIALS["AWS_SECRET_ACCESS_KEY"],
            MINIO_UPDATE="off",
            MINIO_CALLHOME_ENABLE="off",
            MINIO_BROWSER="off",
        )
        self._until(lambda: answers(f"http://{HUB}:9000/minio/health/cluster"))

    def _start_api(self):
        self._write_credentials()
        self._run("etcd", "--data-dir=/run/etcd")
        self._run(
            "kube-apiserver",
            "--etcd-servers=http://127.0.0.1:2379",
            f"--advertise-address={HUB}",
            f"--bind-address={HUB}",
            f"--service-cluster-ip-range={SERVICE_RANGE}",
            f"--cert-dir={self._certificate.parent}",
            "--token-auth-file=tokens.csv",
            f"--service-account-issuer={_API}",
            "--service-account-key-file=accounts.key",
            "--service-account-signing-key-file=accounts.key",
            "--disable-admission-plugins=ServiceAccount,TaintNodesByCondition",
        )
        self._until(lambda: "Serving securely" in self.log("kube-apiserver"))
        self._tls = ssl.create_default_context(cafile=self._certificate)
        self._headers = {"Authorization": f"Bearer {self._token}"}
        readiness = Request(f"{_API}/readyz", headers=self._headers)
        self._until(lambda: answers(readiness, context=self._tls))

    def _write_credentials(self):
        key = rsa.generate_private_key(public_exponent=65537, key_size=2048).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.TraditionalOpenSSL,
            serialization.NoEncryption(),
        )
        (self.folder / "accounts.key").write_bytes(key)
        (self.folder / "tokens.csv").write_text(f"{self._token},admin,admin,system:masters\n")
        cluster = {"server": _API, "certificate-authority": str(self._certificate)}
        context = {"cluster": "test", "user": "admin", "namespace": "default"}
        config = {
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{"name": "test", "cluster": cluster}],
            "users": [{"name": "admin", "user": {"token": self._token}}],
            "contexts": [{"name": "test", "context": context}],
            "current-context": "test",
        }
        (self.folder / "kubeconfig").write_text(json.dumps(config))

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def kubectl(self, *arguments):
        """Return all that the command prints."""
        done = subprocess.run(
            ["kubectl", *arguments],
            env=self._environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            check=False,
        )
        assert done.returncode == 0, done.stdout
        return done.stdout

    def call(self, method, path, body=None):
        """Call the API, which is cheaper than kubectl. Return None if there is no such object."""
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        data = None if body is None else json.dumps(body).encode()
        request = Request(_API + path, data, self._headers | {"Content-Type": kind}, method=method)
        try:
            with urlopen(request, timeout=60, context=self._tls) as reply:
                return json.load(reply)
        except HTTPError as error:
            if error.code == 404:
                return None
            error.add_note(error.read().decode())
            raise

    def items(self, path):
        return self.call("GET", path)["items"]

    def close(self):
        for process in reversed(self._processes.values()):
            process.kill()
            process.wait()
