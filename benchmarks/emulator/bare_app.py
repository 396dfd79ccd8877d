"""The baselines, as a Ryu application: it sends given rules, reads tables, and tells what `--observe-links` finds."""

import json
import time
from typing import Any

from ryu.app.wsgi import ControllerBase, Response, WSGIApplication, route
from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser
from ryu.topology import event as topology


class Bare(RyuApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)
    _CONTEXTS = {"wsgi": WSGIApplication}  # noqa: RUF012

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        kwargs["wsgi"].register(Routes, self)
        self.datapaths: dict[int, Any] = {}
        self.link_ends = 0
        self.first_loss_at: float | None = None
        self._awaited = self._entries = 0
        self._all_back = hub.Event()

    def install(self, batches: dict[str, list[dict[str, Any]]]) -> float:
        """Send every switch its groups, flows and barriers at once. Returns the seconds until the last is answered."""
        self._all_back.clear()
        self._awaited = sum(not entry for batch in batches.values() for entry in batch)
        started = time.monotonic()
        for dpid, batch in batches.items():
            datapath = self.datapaths[int(dpid)]
            for entry in batch:
                build = _group if "branches" in entry else _flow if entry else parser.OFPBarrierRequest
                datapath.send_msg(build(datapath, **entry))
        self._all_back.wait()
        return time.monotonic() - started

    def read_tables(self) -> dict[str, float]:
        """Ask every switch for its flows and groups at once. It keeps none of what Ryu parses."""
        self._all_back.clear()
        self._awaited, self._entries, started = 2 * len(self.datapaths), 0, time.monotonic()
        for datapath in self.datapaths.values():
            datapath.send_msg(parser.OFPFlowStatsRequest(datapath))
            datapath.send_msg(parser.OFPGroupDescStatsRequest(datapath))
        self._all_back.wait()
        return {"seconds": time.monotonic() - started, "entries": self._entries}

    @set_ev_cls([ofp_event.EventOFPFlowStatsReply, ofp_event.EventOFPGroupDescStatsReply], MAIN_DISPATCHER)
    def _part_read(self, event: Any) -> None:
        self._entries += len(event.msg.body)
        if not event.msg.flags & ofp.OFPMPF_REPLY_MORE:
            self._barrier_back(event)

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)
    def _barrier_back(self, _: Any) -> None:
        self._awaited -= 1
        if not self._awaited:
            self._all_back.set()

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def _connected(self, event: Any) -> None:
        self.datapaths[event.datapath.id] = event.datapath

    @set_ev_cls(topology.EventLinkAdd)
    def _link_found(self, _: Any) -> None:
        self.link_ends += 1

    @set_ev_cls(topology.EventLinkDelete)
    def _link_lost(self, _: Any) -> None:
        self.first_loss_at = self.first_loss_at or time.monotonic()


class Routes(ControllerBase):
    @route("bare", "/state", methods=["GET"])
    def state(self, _: Any) -> Response:
        app = self.data
        return _json({"switches": len(app.datapaths), "links": app.link_ends // 2, "lost_at": app.first_loss_at})

    @route("bare", "/rules", methods=["POST"])
    def rules(self, request: Any) -> Response:
        return _json(self.data.install(request.json))

    @route("bare", "/tables", methods=["GET"])
    def tables(self, _: Any) -> Response:
        return _json(self.data.read_tables())


def _json(value: object) -> Response:
    return Response(content_type="application/json", text=json.dumps(value))


def _group(datapath: Any, group_id: int, branches: list[tuple[int, int]]) -> Any:
    buckets = []
    for port, vlan in branches:
        tagging = [parser.OFPActionPushVlan(0x8100), parser.OFPActionSetField(vlan_vid=vlan)] if vlan else []
        buckets.append(parser.OFPBucket(actions=[*tagging, parser.OFPActionOutput(port)]))
    return parser.OFPGroupMod(datapath, ofp.OFPGC_ADD, ofp.OFPGT_ALL, group_id, buckets)


def _flow(datapath: Any, group_id: int, in_port: int, vlan: int, address: str) -> Any:
    match = parser.OFPMatch(in_port=in_port, vlan_vid=vlan, eth_type=0x0800, ipv4_dst=address)
    actions = [*([parser.OFPActionPopVlan()] if vlan else []), parser.OFPActionGroup(group_id)]
    instructions = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)]
    return parser.OFPFlowMod(datapath, match=match, instructions=instructions)
