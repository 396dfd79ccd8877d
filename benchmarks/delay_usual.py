"""The usual way to measure link delay, as a Ryu application for `benchmarks.delay` to run beside Forestcast.

A link's delay is the mean of its latest probe each way, less half of each switch's latest echo round trip. Probes
and echoes leave one at a time, as those of `ryu.topology` do, so that none waits behind another. After each round
the delays go to the file that `USUAL_DELAYS` names, as `{"DPID:PORT": milliseconds}`.
"""

import json
import os
import struct
import time
from pathlib import Path

from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

GAP_S = 0.02
HEADER = bytes.fromhex("0180c200000e 020000000001 88cc")
STAMP = struct.Struct("!QId")


class UsualDelays(RyuApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.file = Path(os.environ["USUAL_DELAYS"])
        self.switches = {}
        self.echoes_s = {}
        self.probes_s = {}
        self.threads.append(hub.spawn(self.keep_asking))

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def switch_connected(self, event):
        self.switches[event.datapath.id] = event.datapath

    @set_ev_cls(ofp_event.EventOFPEchoReply, MAIN_DISPATCHER)
    def echo_returned(self, event):
        dpid, _, sent_at = STAMP.unpack(event.msg.data)
        self.echoes_s[dpid] = time.monotonic() - sent_at

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def probe_arrived(self, event):
        message = event.msg
        if message.data.startswith(HEADER):
            dpid, port, sent_at = STAMP.unpack_from(message.data, len(HEADER))
            self.probes_s[(dpid, port), (message.datapath.id, message.match["in_port"])] = time.monotonic() - sent_at

    def keep_asking(self):
        while True:
            for dpid, switch in list(self.switches.items()):
                switch.send_msg(parser.OFPEchoRequest(switch, STAMP.pack(dpid, 0, time.monotonic())))
                hub.sleep(GAP_S)
                for port in [port for port in switch.ports if port <= ofp.OFPP_MAX]:
                    actions = [parser.OFPActionOutput(port)]
                    frame = (HEADER + STAMP.pack(dpid, port, time.monotonic())).ljust(60, b"\0")
                    switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, actions, frame))
                    hub.sleep(GAP_S)
            self.write_delays()
            hub.sleep(GAP_S)

    def write_delays(self):
        delays_ms = {}
        for (a, b), there_s in self.probes_s.items():
            if (b, a) in self.probes_s and a[0] in self.echoes_s and b[0] in self.echoes_s:
                both_ways_s = there_s + self.probes_s[b, a] - self.echoes_s[a[0]] - self.echoes_s[b[0]]
                delays_ms[f"{a[0]}:{a[1]}"] = max(0.0, 1000 * both_ways_s / 2)
        draft = self.file.with_suffix(".draft")
        draft.write_text(json.dumps(delays_ms))
        draft.replace(self.file)
