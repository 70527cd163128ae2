"""Workers that name their failure domain."""

import warnings
from functools import partial
from urllib.request import urlopen

import dask
import pytest
from distributed import Nanny
from prometheus_client.parser import text_string_to_metric_families

import dask_cec as cec
from dask_cec._protocol.settings import own_domain
from rig import until
from scaling_support import to_close
from support import assert_all_products, counts, hide

ODD = "<i>\x1b[2J"


def name_domain(name):
    """As the variable would, so "0" arrives as a number."""
    dask.config.update(dask.config.config, dask.config.collect_env({"DASK_CEC__DOMAIN": name}))


def rig_in(new_rig, domains):
    rig = new_rig()
    for domain in domains:
        rig.start(before=partial(name_domain, domain))
    until(lambda: len(rig.scheduler.running) == len(domains))
    return rig


def test_a_domain_is_covered_shown_kept_and_healed(new_rig, A, store):
    rig = rig_in(new_rig, ["0", "0", "b", "b", ODD, ODD])
    X = cec.encode(A, store)
    status = X.status()
    assert (X.data_shards, status.tolerates, status.tolerates_domains) == (4, 2, 1)
    assert [worker.domain for worker in status.workers.values()] == ["0", "0", "b", "b", ODD, ODD]
    table, picture = str(status), X._repr_html_()
    assert table.splitlines()[3].split()[:3] == ["w0", "0", "live"]
    assert "can lose 2 more workers, or 1 domain\n" in table
    assert "<i>&lt;i&gt;\\x1b[2J</i>" in picture
    assert "\x1b" not in table + picture
    with urlopen(f"http://127.0.0.1:{rig.scheduler.http_server.port}/metrics") as reply:
        families = text_string_to_metric_families(reply.read().decode())
    samples = [s for f in families if f.name.startswith("dask_cec_domain") for s in f.samples]
    found = {s.labels.get("domain"): s.value for s in samples if s.labels["store"] == str(store)}
    assert found == {None: 1, "0": 2, "b": 2, "<i>\\x1b[2J": 2}
    assert to_close(rig, n=6) == set()

    rig.kill("w0", "w1")
    assert_all_products(X, A)
    until(lambda: list(counts(X).values()) == [2] * 4)
    assert X.status().tolerates_domains == 1
    hide(store)
    rig.kill("w2", "w3")
    assert_all_products(X, A)


def test_a_margin_that_falls_back_to_workers_says_so_once(new_rig, A):
    rig_in(new_rig, "aab")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        X = cec.encode(A, sigma=1)
        assert_all_products(X, A)
        with dask.config.set({"cec.tolerate-domains": 0}):
            cec.encode(A, sigma=1)
    (message,) = [str(each.message) for each in caught if each.category is not ResourceWarning]
    assert "covers workers only, not cec.tolerate-domains=1, because the workers' sigma" in message
    assert (X.data_shards, X.status().tolerates, X.status().tolerates_domains) == (2, 1, 0)


@pytest.mark.parametrize("value", [-1, 1.5, "all", True, None])
def test_a_bad_count_of_domains_is_refused(A, value):
    refused = pytest.raises(ValueError, match="tolerate-domains must be a whole number")
    with dask.config.set({"cec.tolerate-domains": value}), refused:
        cec.encode(A)


def test_a_nannys_worker_has_its_own_domain_whatever_its_parent_has(new_rig, forking, A):
    rig = new_rig()

    async def start(domain):
        env = {"DASK_CEC__DOMAIN": domain}
        options = {"nthreads": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        return await Nanny(rig.scheduler.address, env=env, **options)

    nannies = [rig.client.sync(start, domain) for domain in "aabb"]
    try:
        status = cec.encode(A).status()
    finally:
        for nanny in nannies:
            rig.client.sync(nanny.close)
    assert sorted(worker.domain for worker in status.workers.values()) == list("aabb")
    assert (status.tolerates, status.tolerates_domains) == (2, 1)


@pytest.mark.parametrize("parents", [None, "the client's"])
def test_a_hosts_own_file_beats_what_ssh_cluster_sends(monkeypatch, tmp_path, parents):
    sent = {"cec": {"domain": parents}}
    monkeypatch.setenv("DASK_INTERNAL_INHERIT_CONFIG", dask.config.serialize(sent))
    monkeypatch.setenv("DASK_CONFIG", str(tmp_path))
    with dask.config.set({"cec.domain": parents}):
        assert own_domain() == parents
        (tmp_path / "dask.yaml").write_text("cec: {domain: rack-7}")
        assert own_domain() == "rack-7"
    with dask.config.set({"cec.domain": "set by a preload"}):
        assert own_domain() == "set by a preload"
