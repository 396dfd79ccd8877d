"""Fixtures for tests on real etcd processes."""

import secrets
from contextlib import ExitStack

import pytest

from forestcast.cluster.config import ClusterConfig
from forestcast.lab.etcd import EtcdCluster

QUICK = ["--heartbeat-interval=30", "--election-timeout=300"]
"""A lone member waits out most of an election before it serves."""


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with EtcdCluster(tmp_path_factory.mktemp("etcd"), flags=QUICK) as cluster:
        yield cluster


@pytest.fixture
def config(etcd):
    """An empty store in the shared etcd."""
    return ClusterConfig(etcd.urls, f"/{secrets.token_hex(4)}/")


@pytest.fixture
def own_etcd(tmp_path):
    """Starts an etcd that the test may harm."""
    with ExitStack() as cleanup:
        yield lambda size=1, flags=(), **more: cleanup.enter_context(
            EtcdCluster(tmp_path, size, [*QUICK, *flags], **more)
        )
