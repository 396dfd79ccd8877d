"""What passes over the control channels, as the switches themselves see it."""

import contextlib
import re
import subprocess

from forestcast.lab.system import wait_for

WRITE = re.compile(r"^OFPT_(?:FLOW|GROUP|METER)_MOD.*\n(?: .*\n)*", re.MULTILINE)


@contextlib.contextmanager
def recorded_writes(lab):
    """A mapping that gets, when the block ends, the rule changes that each switch was sent during it."""
    logs = {switch.name: lab.folder / f"snoop-{switch.name}.log" for switch in lab.network.switches}
    writes = {}
    with contextlib.ExitStack() as stack:
        for name, log in logs.items():
            command = ["ovs-ofctl", "-O", "OpenFlow13", "--no-names", "snoop", lab.switch(name).name]
            snoop = stack.enter_context(subprocess.Popen(command, stderr=stack.enter_context(log.open("w"))))
            stack.callback(snoop.kill)
        _wait_for_a_probe(logs.values())
        yield writes
        _wait_for_a_probe(logs.values())
    writes.update({name: found for name, log in logs.items() if (found := WRITE.findall(log.read_text()))})


def session_rules(lab, group):
    """Each switch's flow entries for a multicast group, where it has any."""
    held = {s.name: lab.switch(s.name).ofctl("dump-flows", "--no-stats") for s in lab.network.switches}
    ours = {name: {line for line in dump.splitlines() if f"_dst={group} " in line} for name, dump in held.items()}
    return {name: lines for name, lines in ours.items() if lines}


def wait_until_drained(show):
    """Wait until the switches hold one flow entry for each node of the session's plan, and so none of an older one."""
    servers = {server.name: server for server in show.lab.network.servers}

    def drained():
        plan = show.session()["plan"]
        untagged = 1 + sum(not servers[name].carries_tags for name in plan["servers"])
        needed = 1 + len(plan["links"]) + len(plan["servers"]) + untagged  # Each of those also takes priority tags.
        return sum(map(len, session_rules(show.lab, show.group).values())) == needed

    wait_for(drained, "the old rules to be removed")


def _wait_for_a_probe(logs):
    """A probe in each log shows that it is being written, and has all that was sent before."""

    def probes(log):
        return log.read_text().count("OFPT_PACKET_OUT")

    before = {log: probes(log) for log in logs}
    wait_for(lambda: all(probes(log) > count for log, count in before.items()), "a probe on every control channel")
