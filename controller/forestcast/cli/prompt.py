"""Mininet's prompt, with short commands that start streams, watch receivers and break links."""

import inspect
import os
import shlex
import sys
import time
from collections.abc import Callable
from typing import Any

from mininet.cli import CLI
from mininet.log import setLogLevel

from forestcast.cli.output import complain, number, say
from forestcast.errors import ForestcastError, InvalidInput, NotFound
from forestcast.lab.cables import SPEED_MBPS, Cable
from forestcast.lab.cross_traffic import CrossTraffic
from forestcast.lab.emulation import Lab
from forestcast.lab.report import Report, summarise
from forestcast.lab.standby import SIGNALS, StandbyLab
from forestcast.lab.traffic import Listener, Stream
from forestcast.network.names import quoted, suggest
from forestcast.network.text import Written
from forestcast.network.units import integer_between, number_between, parse_delay_ms
from forestcast.planning.request import Request, parse_request

MAX_RATE_PPS = 5000
MAX_LOAD_MBPS = 50
MAX_WATCH_S = 3600
LATEST_PACKETS = 25
"""`watch` gives the median delay of this many."""


def _command(method: Callable[..., None]) -> Callable[["Prompt", str], None]:
    """Give the words of the line to `method` as arguments. The first line of its docstring is its usage."""

    def run(prompt: "Prompt", line: str) -> None:
        try:
            words = inspect.signature(method).bind(prompt, *shlex.split(line)).args
        except (TypeError, ValueError):
            raise InvalidInput(f"usage: {_usage(run)[0]}") from None
        method(*words)

    run.__doc__ = inspect.getdoc(method)
    return run


def _usage(command: Callable[..., None]) -> list[str]:
    return (command.__doc__ or "").splitlines()[0].split(": ", 1)


class Prompt(CLI):
    """Making one runs it, until `exit` or the end of input."""

    readlineInited = True  # Otherwise Mininet leaves a history file in root's home.

    def __init__(self, lab: Lab, url: str) -> None:
        self._lab = lab
        self._streams: dict[str, tuple[str, Stream]] = {}
        self._watches: dict[tuple[str, str], tuple[Listener, int]] = {}
        self._loads: dict[tuple[str, str], CrossTraffic] = {}
        os.environ["FORESTCAST_URL"] = url
        os.environ["PATH"] = f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"
        setLogLevel("output")
        # Mininet hands waiting input to a host's command, which would swallow the rest of a script.
        super().__init__(lab.net, stdin=sys.stdin if sys.stdin.isatty() else os.fdopen(os.pipe()[0]))
        for load in self._loads.values():
            load.stop()

    @staticmethod
    def greet(example: Request | None) -> None:
        say()
        if example:
            source, receiver = (shlex.quote(name or "") for name in (example.source, next(iter(example.bounds()))))
            say(f"Then try `stream {source} {example.group}` and `watch {receiver}`.")
        say("`help` lists the commands, and `exit` removes the lab.")

    @_command
    def do_stream(self, host: str, group: str, rate: str = "100") -> None:
        """stream HOST GROUP [PACKETS_PER_SECOND]: send numbered, full-size packets until `stop`"""
        group = _group(group)
        rate_pps = number_between(1, MAX_RATE_PPS)(Written(rate))
        self._lab.host(host)
        self._end(group)
        self._streams[group] = host, self._lab.stream(host, group, rate_pps=rate_pps)
        say(f"{host} is sending {number(rate_pps)} packets a second to {group}.")

    @_command
    def do_pingall(self) -> None:
        """pingall: ping between all hosts. Servers get no unicast, and are left out"""
        self.mn.ping([self._lab.host(host.name) for host in self._lab.network.hosts], timeout="2")

    @_command
    def do_stop(self, group: str = "") -> None:
        """stop [GROUP]: end a stream, or all of them, and stop watching it"""
        if group and _group(group) not in self._streams:
            raise NotFound(f"no stream goes to {group}{suggest(group, self._streams)}")
        for each in [_group(group)] if group else list(self._streams):
            host, stream = self._streams[each]
            self._end(each)
            say(f"{host} sent {stream.sent} packets to {each}.")

    @_command
    def do_watch(self, host: str, seconds: str = "1") -> None:
        """watch HOST [SECONDS]: join the streams, and report what came since its last `watch`"""
        wait_s = number_between(0.1, MAX_WATCH_S)(Written(seconds))
        self._lab.host(host)
        if not self._streams:
            raise NotFound("nothing is being sent: begin with `stream HOST GROUP`")
        for group, (_, stream) in self._streams.items():
            if (host, group) not in self._watches:
                self._watches[host, group] = self._lab.listen(host, group), stream.sent
        time.sleep(wait_s)
        for group, (_, stream) in self._streams.items():
            (listener, start), stop = self._watches[host, group], stream.sent
            whole = listener.report(stream, start, stop)
            latest = summarise(listener.arrivals(stream), range(stop - LATEST_PACKETS, stop), stream.rate_pps)
            say(f"{host}, {group}: {_summary(whole, latest)}")
            self._watches[host, group] = listener, stop
            listener.forget(stream, stop)

    @_command
    def do_cut(self, a: str, b: str) -> None:
        """cut A B: drop every frame between two switches, while their ports stay up"""
        for cable in self._links(a, b):
            cable.cut()
        say(f"{a} - {b} drops everything.")

    @_command
    def do_unplug(self, a: str, b: str) -> None:
        """unplug A B: take down the ports of a link, or of a host or server and its switch"""
        for cable in self._lab.cables(a, b):
            cable.down()
        say(f"{a} - {b} is unplugged.")

    @_command
    def do_mend(self, a: str, b: str) -> None:
        """mend A B: undo `cut`, `unplug` and `loss`"""
        for cable in self._lab.cables(a, b):
            cable.mend()
            cable.set_loss(0)
            cable.up()
        say(f"{a} - {b} works.")

    @_command
    def do_delay(self, a: str, b: str, delay: str) -> None:
        """delay A B MS: set the one-way delay between two switches"""
        delay_ms = parse_delay_ms(Written(delay))
        for cable in self._links(a, b):
            cable.set_delay(delay_ms)
        say(f"{a} - {b} takes {number(delay_ms)} ms.")

    @_command
    def do_loss(self, a: str, b: str, percent: str) -> None:
        """loss A B PERCENT: drop frames between two switches at random"""
        share = number_between(0, 100)(Written(percent.removesuffix("%")))
        for cable in self._links(a, b):
            cable.set_loss(share / 100)
        say(f"{a} - {b} loses {number(share)}% of its frames.")

    @_command
    def do_mtu(self, a: str, b: str, size: str) -> None:
        """mtu A B BYTES: set the MTU between two switches"""
        mtu = integer_between(576, 9000)(Written(size))
        for cable in self._links(a, b):
            cable.set_mtu(mtu)
        say(f"{a} - {b} has an MTU of {mtu}.")

    @_command
    def do_shape(self, a: str, b: str, rate: str) -> None:
        """shape A B MBPS: limit the rate between two switches, or with 0 stop"""
        rate_mbps = number_between(0, SPEED_MBPS)(Written(rate))
        for cable in self._links(a, b):
            cable.set_capacity(max(rate_mbps, 0.01) if rate_mbps else None)
        say(f"{a} - {b} carries {number(cable.capacity_mbps)} Mbit/s." if rate_mbps else f"{a} - {b} is not shaped.")

    @_command
    def do_load(self, a: str, b: str, rate: str) -> None:
        """load A B MBPS: send cross traffic from one switch to the next, or with 0 stop"""
        rate_mbps = number_between(0, MAX_LOAD_MBPS)(Written(rate))
        cable = self._links(a, b)[0]
        if (a, b) in self._loads:
            self._loads.pop((a, b)).stop()
        if rate_mbps:
            self._loads[a, b] = CrossTraffic(cable, self._lab.switch(a), rate_mbps)
        say(f"{a} sends {number(rate_mbps)} Mbit/s of cross traffic to {b}.")

    @_command
    def do_slow(self, server: str, delay: str) -> None:
        """slow SERVER MS: make a server take longer than it is declared to"""
        extra_ms = parse_delay_ms(Written(delay))
        self._lab.server(server).slow(extra_ms)
        say(f"{server} takes {number(extra_ms)} ms longer than declared.")

    @_command
    def do_takeover(self, how: str = "kill") -> None:
        """takeover [stop|kill|freeze]: put the leader out of action, and bring it back as the standby"""
        if not isinstance(self._lab, StandbyLab):
            raise InvalidInput("this lab has one controller: start it with --standby")
        if how not in SIGNALS:
            raise InvalidInput(f"choose from {', '.join(SIGNALS)}, not {quoted(how)}")
        say(f"The standby leads after {self._lab.take_over(how):.2f} s.")
        self._lab.bring_back(how)
        say("The old leader is back, as the standby.")

    @_command
    def do_log(self, lines: str = "20") -> None:
        """log [LINES]: the end of the controller's log"""
        for line in self._lab.controller.last_words(int(number_between(1, 10**6)(Written(lines)))).splitlines():
            say(line)

    def do_forestcast(self, line: str) -> None:
        """forestcast ...: the command line, pointed at this lab"""
        self.do_sh(f"forestcast {line}")

    def do_curl(self, line: str) -> None:
        """curl ...: as in a shell"""
        self.do_sh(f"curl {line}")
        say()

    def do_help(self, line: str) -> None:
        """help [COMMAND]: this list"""
        super().do_help(line)
        if not line:
            say(("The lab's own commands", "bold"))
            for name, command in vars(Prompt).items():
                if name.startswith("do_"):
                    say("  {:<40}{}".format(*_usage(command)))

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except ForestcastError as error:
            complain("error", error)
            return None
        finally:
            sys.stdout.flush()

    def default(self, line: str) -> None:
        """A node's command. It may be named as the network names it, or as Mininet does."""
        first, _, rest = line.partition(" ")
        if first not in self._lab.nodes and first not in self.mn:
            commands = [name.removeprefix("do_") for name in self.get_names() if name.startswith("do_")]
            raise NotFound(
                f"no command or node is called {quoted(first)}{suggest(first, [*commands, *self._lab.nodes])}"
            )
        super().default(f"{self._lab.nodes.get(first, first)} {rest}")

    def completedefault(self, text: str, line: str, begin: int, end: int) -> list[str]:
        word = line[:end].rpartition(" ")[2]  # Readline would start a new word at a hyphen.
        return [name[len(word) - len(text) :] for name in (*self._lab.nodes, *self._streams) if name.startswith(word)]

    def _links(self, a: str, b: str) -> list[Cable]:
        for name in (a, b):
            self._lab.switch(name)
        return self._lab.cables(a, b)

    def _end(self, group: str) -> None:
        if group in self._streams:
            self._streams.pop(group)[1].stop()
        for key in [key for key in self._watches if key[1] == group]:
            self._watches.pop(key)[0].close()


def _group(text: str) -> str:
    return parse_request({"group": text, "delay_bound_ms": 1, "open_to_joins": True}, "stream").group or text


def _summary(whole: Report, latest: Report) -> str:
    if not whole.received:
        return f"none of {whole.sent} packets"
    outage = f" (longest outage {whole.outage_ms:.0f} ms)" if whole.lost else ""
    functions, marks = (" or ".join(map(str, sorted(values))) for values in (whole.functions, whole.marks))
    now = f"{latest.median_ms:.1f} ms now" if latest.received else "none now"
    counts = f"{whole.sent} sent, {whole.lost} lost{outage}, {whole.doubled} duplicated"
    return f"{counts}; {functions} function{'' if functions == '1' else 's'}, DSCP {marks}; {now}"
