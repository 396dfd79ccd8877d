from contextlib import ExitStack, closing

import pytest

from forestcast.cluster.candidate import Candidate
from forestcast.cluster.client import Etcd
from forestcast.cluster.replica import Replica
from support.etcd import config, etcd, own_etcd

__all__ = ["config", "etcd", "own_etcd"]


@pytest.fixture
def win():
    """Wins the election in an etcd that has no leader, and gives the candidate and its store."""
    with ExitStack() as cleanup:

        def win(config):
            client = cleanup.enter_context(closing(Etcd(config)))
            candidate, replica = Candidate(client, "http://127.0.0.1:1"), Replica(client)
            store = cleanup.enter_context(closing(candidate.campaign(replica)))
            cleanup.callback(lambda: candidate.lease.abandon())
            if not replica.has_state:
                store.begin("ab" * 32)
            candidate.resign = lambda: candidate.lease.revoke(client)
            return candidate, store

        yield win
