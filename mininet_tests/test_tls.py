"""Several real switches reach either runtime over TLS, each with a certificate. One that has a stranger's does not."""

import pytest

from forestcast.lab.controller import OPENFLOW_PORT, ControllerOptions
from forestcast.lab.system import run, wait_for
from forestcast.network.load import load_network
from judging import CHAIN, GROUP, assert_served, burst

SWITCHES = ["a", "b", "c"]
NETWORK = {
    "switches": [*SWITCHES, "stranger"],
    "links": [{"a": "a", "b": "b", "delay_ms": 5}, {"a": "b", "b": "c", "delay_ms": 5}],
    "hosts": [{"name": "cam", "switch": "a"}, {"name": "tv", "switch": "c"}],
    "servers": [{"name": "nfv", "switch": "b", "functions": CHAIN}],
}


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """A folder with NAME.key and NAME.pem. The authority `ca` has signed all but the stranger's."""
    folder = tmp_path_factory.mktemp("keys")
    for name in "ca", "stranger", "controller", *SWITCHES:
        signer = [] if name in ("ca", "stranger") else ["-CA", folder / "ca.pem", "-CAkey", folder / "ca.key"]
        new_key = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN={name}"
        run(*new_key.split(), *signer, "-keyout", folder / f"{name}.key", "-out", folder / f"{name}.pem")
    return folder


@pytest.mark.parametrize("runtime", ["ryu", "os-ken"])
def test_a_session_is_made_and_carried_by_switches_that_speak_tls(open_lab, keys, runtime):
    files = {"ctl-cert": "controller.pem", "ctl-privkey": "controller.key", "ca-certs": "ca.pem"}
    flags = (f"--ofp-ssl-listen-port={OPENFLOW_PORT}", *(f"--{flag}={keys / file}" for flag, file in files.items()))
    options = ControllerOptions(runtime, flags=flags)

    with open_lab(f"tls-{runtime}", load_network(NETWORK), options, run_controller=False) as lab:
        lab.controller.start()
        for name in NETWORK["switches"]:
            lab.switch(name).vsctl("set-ssl", keys / f"{name}.key", keys / f"{name}.pem", keys / "ca.pem")
            lab.switch(name).dial(OPENFLOW_PORT, "ssl")
        lab.controller.wait_until_healthy()
        wait_for(lambda: len(lab.api.topology()["links"]) == 2, "both links")

        lab.api.create(group=GROUP, source="cam", chain=CHAIN, receivers=["tv"], delay_bound_ms=100)

        assert_served(burst(lab, "cam", GROUP, ["tv"], count=20)[1], 100)
        wait_for(lambda: "certificate verify failed" in lab.controller.log.read_text(), "the stranger to be refused")
        assert [switch["name"] for switch in lab.api.topology()["switches"] if switch["connected"]] == SWITCHES
        assert lab.switch("stranger").rules() == set()
