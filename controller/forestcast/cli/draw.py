"""A plan as a picture: its trees on the network, beside each receiver's delay against its bound."""

import importlib.util
import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from forestcast.cli.output import number
from forestcast.cli.report import PlanDict, is_late, legs, summary
from forestcast.errors import ForestcastError, InvalidInput
from forestcast.network.model import Network

_FORMATS = (".png", ".svg", ".pdf")
# Okabe and Ito's colours, which stay distinct to the colour-blind.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7b52ab", "#8c6d31")
_INK, _GREY, _FAINT, _LATE = "#22272e", "#7d8590", "#d5d9de", "#cf222e"
_DETOUR = "#fdf0c2"
_STYLE: Any = {"text.parse_math": False, "font.size": 10, "text.color": _INK}
_MARGIN_INCHES = 0.5
_MAX_DETAILED_LINKS = 10
_MAX_NAMED_BARS = 45
_MAX_LABELS = 150
_MAX_ARROWS = 500


def check_can_draw(file: str) -> None:
    """Refuse before any planning is done."""
    path = Path(file).expanduser()
    if path.suffix.lower() not in _FORMATS:
        raise InvalidInput(f"cannot draw {file}: its name must end in {', '.join(_FORMATS)}")
    if not path.parent.is_dir():
        raise InvalidInput(f"cannot draw {file}: there is no directory {path.parent}")
    if importlib.util.find_spec("matplotlib") is None:
        raise ForestcastError("--draw needs matplotlib: run `pip install matplotlib`, or install the extra `plot`")


def draw_plans(network: Network, plans: Sequence[PlanDict], file: str) -> None:
    """One plan with its receivers' delays, or several side by side."""
    import matplotlib
    from matplotlib.figure import Figure

    from forestcast.network.layout import layout

    points = layout(network)
    servers = dict.fromkeys(server for plan in plans for server in plan["servers"])
    colours = {None: _INK if servers else _COLOURS[0], **dict(zip(servers, itertools.cycle(_COLOURS)))}
    inches = min(14.0, 4.4 + math.sqrt(len(points)) * 0.5) * (1 if len(plans) == 1 else 0.8)
    margin = _MARGIN_INCHES / inches
    width, height = (max(point[axis] for point in points.values()) for axis in (0, 1))
    size = (inches * (max(width, 0.8) + 2 * margin), inches * (max(height, 0.3) + 2 * margin) + 1.4)
    with matplotlib.rc_context(_STYLE):
        if len(plans) == 1:
            figure = Figure(figsize=(size[0] + 3.2, size[1]))
            *panels, bars = figure.subplots(1, 2, width_ratios=(size[0], 2.2))
            _draw_delays(bars, plans[0], colours)
        else:
            rows = math.ceil(len(plans) / 3)
            figure = Figure(figsize=(size[0] * 3 + 1, size[1] * rows))
            panels = [figure.add_subplot(rows, 3, index + 1) for index in range(len(plans))]
        figure.set_layout_engine("constrained", w_pad=0.18, h_pad=0.18)
        maps = [_Map(axes, network, points, plan, colours) for axes, plan in zip(panels, plans, strict=True)]
        for each in maps:
            each.draw((-margin, max(width, 0.8) + margin), (-margin, height + margin))
        figure.draw_without_rendering()  # Labels can avoid each other only once the layout is known.
        figure.set_layout_engine("none")
        for each in maps:
            each.draw_labels()
        try:
            figure.savefig(Path(file).expanduser(), dpi=130)
        except OSError as error:
            raise InvalidInput(f"cannot write {file}: {error.strerror}") from None


class _Map:
    def __init__(self, axes: Any, network: Network, points: Any, plan: PlanDict, colours: dict[Any, str]) -> None:
        self.axes, self.network, self.points, self.plan, self.colours = axes, network, points, plan, colours
        self.switch_of = {host.name: host.switch for host in network.hosts}
        self.switch_of |= {server.name: server.switch for server in network.servers}
        self.scale = min(1.0, max(0.25, (60 / len(points)) ** 0.3))
        self.is_detailed = len(network.links) <= _MAX_DETAILED_LINKS
        self.hops: dict[tuple[str, str, str | None], None] = {}
        self.receivers: defaultdict[str, list[Any]] = defaultdict(list)
        self.sources: dict[str, str] = {}
        for receiver in plan["receivers"]:
            steps = itertools.pairwise(receiver["path"])  # A server that is named by its port follows its switch.
            self.switch_of |= {b: a for a, b in steps if b in receiver["servers"] and b not in points}
            for sender, path in legs(receiver):
                switches = [name for name in path if name in points]
                self.hops |= {(a, b, sender): None for a, b in itertools.pairwise(switches) if a != b}
                if sender is None:
                    self.sources[switches[0]] = path[0]
            self.receivers[next(name for name in reversed(receiver["path"]) if name in points)].append(receiver)
        self.marked = {*self.sources, *(self.switch_of.get(server, server) for server in plan["servers"])}

    def draw(self, across: tuple[float, float], up: tuple[float, float]) -> None:
        from matplotlib.collections import LineCollection

        axes = self.axes
        axes.set(xlim=across, ylim=up, aspect="equal", anchor="N")
        axes.set_axis_off()
        cost, _, rest = summary(self.plan).partition(", ")
        axes.set_title(f"{self.plan['algorithm']}: {cost}", loc="left", fontsize=13, weight="bold", pad=20)
        axes.annotate(rest, (0, 1), (0, 5), xycoords="axes fraction", textcoords="offset points", color=_GREY)
        lines = [(self.points[link.a], self.points[link.b]) for link in self.network.links]
        axes.add_collection(LineCollection(lines, colors=_FAINT, linewidths=1.1 * self.scale, zorder=1))
        if len(self.hops) <= _MAX_ARROWS:
            self._draw_hops()
        else:
            used = [(self.points[a], self.points[b]) for a, b, _ in self.hops]
            colours = [self.colours[sender] for _, _, sender in self.hops]
            axes.add_collection(LineCollection(used, colors=colours, linewidths=2 * self.scale, zorder=2))
        self._draw_detours()
        if self.is_detailed:
            self._draw_link_terms()
        self._mark(list(self.points), "o", 22, "white", _GREY)
        self._mark(list(self.receivers), "o", 85, [self._colour(found) for found in self.receivers.values()], "white")
        for server in self.plan["servers"]:
            self._mark([self.switch_of.get(server, server)], "s", 250, "none", self.colours[server], width=2.4)
        self._mark(list(self.sources), "*", 330, _INK, "white")
        self._draw_legend()

    def _colour(self, receivers: list[Any]) -> str:
        return _LATE if any(map(is_late, receivers)) else self.colours[_last_server(receivers[0])]

    def _mark(self, switches: list[str], marker: str, size: float, fill: Any, edge: str, width: float = 1) -> None:
        if switches:
            x, y = zip(*(self.points[switch] for switch in switches), strict=True)
            style = {"facecolors": fill, "edgecolors": edge, "linewidths": width * self.scale}
            self.axes.scatter(x, y, size * self.scale**2, marker=marker, zorder=3, **style)

    def _draw_hops(self) -> None:
        from matplotlib.patches import FancyArrowPatch

        sharing = defaultdict(list)
        for hop in self.hops:
            sharing[frozenset(hop[:2])].append(hop)
        for hops in sharing.values():
            for index, (a, b, sender) in enumerate(hops):
                # Streams that share a link bow apart, by the same width however long the link is.
                gap = min(0.4, 0.03 * self.scale / max(math.dist(self.points[a], self.points[b]), 1e-6))
                bow = (index - (len(hops) - 1) / 2) * gap * (1 if a < b else -1)
                arrow = FancyArrowPatch(
                    self.points[a],
                    self.points[b],
                    arrowstyle="-|>",
                    connectionstyle=f"arc3,rad={bow}",
                    mutation_scale=12 * self.scale,
                    shrinkA=2 * self.scale,
                    shrinkB=(9 if b in self.marked else 4) * self.scale,
                    color=self.colours[sender],
                    linewidth=2 * self.scale,
                    zorder=2,
                )
                self.axes.add_artist(arrow)

    def _draw_detours(self) -> None:
        """A band under each link that a detour takes, which shows whether or not the tree takes it too."""
        from matplotlib.collections import LineCollection

        links = {tuple(sorted((k["from"], k["to"]))) for way in self.plan.get("detours", ()) for k in way["links"]}
        bands = [(self.points[a], self.points[b]) for a, b in sorted(links)]
        style: Any = {"colors": _DETOUR, "linewidths": 7 * self.scale, "capstyle": "round", "zorder": 0.5}
        self.axes.add_collection(LineCollection(bands, **style))

    def _draw_link_terms(self) -> None:
        terms = defaultdict(list)
        for link in self.network.links:
            terms[tuple(sorted((link.a, link.b)))].append(f"{link.delay_ms:.3g} ms / {number(link.cost)}")
        style = {"ha": "center", "va": "center", "fontsize": 8, "color": _GREY, "zorder": 2.5}
        for (a, b), texts in terms.items():
            if math.dist(self.points[a], self.points[b]) > 0.25:  # A shorter link would vanish behind its label.
                middle = (self.points[a] + self.points[b]) / 2
                self.axes.text(*middle, "\n".join(texts), bbox={"fc": "white", "ec": "none", "pad": 1.5}, **style)

    def _draw_legend(self) -> None:
        from matplotlib.lines import Line2D

        functions = {server.name: ", ".join(server.functions) for server in self.network.servers}
        handles = []
        for source in self.sources.values():
            label = f"{'feed' if self.plan['servers'] else 'tree'} from {source}"
            handles.append(Line2D([], [], color=self.colours[None], marker="*", ms=12, mfc=_INK, mew=0, label=label))
        for server in self.plan["servers"][:12]:
            label = f"{_short(server)}: {functions.get(server) or 'server'}"
            handles.append(Line2D([], [], color=self.colours[server], marker="s", ms=9, mfc="w", mew=2, label=label))
        handles.append(Line2D([], [], color=_GREY, marker="o", linestyle="", label="receiver"))
        if self.plan.get("detours"):
            handles.append(Line2D([], [], color=_DETOUR, linewidth=7, label="detours"))
        if self.is_detailed:
            handles.append(Line2D([], [], color=_FAINT, label="link: delay / cost"))
        if any(map(is_late, self.plan["receivers"])):
            handles.append(Line2D([], [], color=_LATE, marker="o", linestyle="", label="over its bound"))
        place = {
            "loc": "upper left",
            "bbox_to_anchor": (0, 0),
            "ncols": 2 if self.is_detailed else 3,
            "borderaxespad": 0,
        }
        self.axes.legend(handles=handles, frameon=False, fontsize=9, **place)

    def draw_labels(self) -> None:
        """The most telling labels go first, each on the side where it covers least. One with no room is left out."""
        import numpy as np

        to_pixels = self.axes.transData.transform
        marks = to_pixels(list(self.points.values()))
        ends = [to_pixels([self.points[a], self.points[b]]) for a, b, _ in list(self.hops)[:_MAX_ARROWS]]
        strokes = np.array([a + (b - a) * step / 40 for a, b in ends for step in range(41)])
        placed: list[Any] = []
        backing = {"fc": "white", "ec": "none", "alpha": 0.7, "pad": 0.5}
        for switch, text, is_needed, style in self._labels()[:_MAX_LABELS]:
            label = self.axes.annotate(text, self.points[switch], (0, 0), textcoords="offset points", **style)
            label.set(bbox=backing, zorder=4, annotation_clip=False)
            choices: list[tuple[int, int, int, dict[str, Any], Any]] = []
            for side in _sides((11 if switch in self.marked else 6) * self.scale):
                label.set(**side)
                box = label.get_window_extent().padded(1)
                hidden = 3 * box.count_overlaps(placed) + box.padded(4 * self.scale).count_contains(marks)
                choices.append((hidden, box.padded(4).count_contains(strokes), len(choices), side, box))
            hidden, _, _, side, box = min(choices)
            if hidden and not is_needed:
                label.remove()
            else:
                label.set(**side)
                placed.append(box)

    def _labels(self) -> list[tuple[str, str, bool, dict[str, Any]]]:
        roles: defaultdict[str, list[str]] = defaultdict(list)
        for switch, source in self.sources.items():
            roles[switch].append(source)
        for server in self.plan["servers"]:
            roles[self.switch_of.get(server, server)].append(server)
        size = max(7.0, 9.5 * self.scale)
        labels = []
        for switch in dict.fromkeys([*roles, *(self.receivers if len(self.receivers) <= _MAX_LABELS else ())]):
            names = [*roles.get(switch, ()), *(receiver["name"] for receiver in self.receivers.get(switch, ()))]
            names = [_short(name) for name in dict.fromkeys(names)]
            text = ", ".join(names[:3]) + (f" +{len(names) - 3}" if len(names) > 3 else "")
            style = {"fontsize": size, "weight": "bold" if switch in roles else "normal"}
            labels.append((switch, text, switch in roles, style))
        used = {switch for hop in self.hops for switch in hop[:2]}
        others = [s for s in self.points if s not in roles and s not in self.receivers]
        if self.is_detailed:
            others = [s for s in self.points if all(s not in text.split(", ") for _, text, _, _ in labels)]
        shown = others if len(self.points) <= 60 else [s for s in others if s in used and len(self.points) <= 250]
        return labels + [(switch, _short(switch), False, {"fontsize": size - 1, "color": _GREY}) for switch in shown]


def _sides(gap: float) -> list[dict[str, Any]]:
    across, along = ("center", "left", "right"), ("center", "bottom", "top")
    steps = ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1))
    reach = [gap / math.hypot(x, y) for x, y in steps]
    return [
        {"position": (x * r, y * r), "ha": across[x], "va": along[y]} for (x, y), r in zip(steps, reach, strict=True)
    ]


def _draw_delays(axes: Any, plan: PlanDict, colours: dict[Any, str]) -> None:
    receivers = sorted(plan["receivers"], key=lambda receiver: receiver["delay_ms"])
    rows = range(len(receivers))
    is_named = len(receivers) <= _MAX_NAMED_BARS
    fills = [_LATE if is_late(receiver) else colours[_last_server(receiver)] for receiver in receivers]
    axes.barh(rows, [receiver["delay_ms"] for receiver in receivers], 0.6 if is_named else 1, color=fills)
    worst = [receiver.get("worst_delay_ms") or 0 for receiver in receivers]
    if "detours" in plan:
        axes.barh(rows, worst, 0.6 if is_named else 1, color=fills, alpha=0.3)
        for row, receiver in enumerate(receivers if is_named else ()):
            if not receiver["protected"]:
                axes.text(receiver["delay_ms"], row, " not protected", color=_LATE, fontsize=8, va="center")
    bounds = [receiver["bound_ms"] for receiver in receivers]
    axes.vlines(bounds, [row - 0.5 for row in rows], [row + 0.5 for row in rows], color=_LATE, linewidth=1.5)
    # A bound that is far off would squash the bars to nothing.
    longest = max([plan["max_delay_ms"], *worst])
    right = max([longest, *(bound for bound in bounds if bound <= 5 * (longest or math.inf))]) or 1
    axes.set(xlim=(0, right * 1.05), ylim=(max(len(receivers), 8) - 0.4, -0.7))
    axes.set_yticks(rows if is_named else [], [_short(r["name"]) for r in receivers] if is_named else [])
    beyond = f" (bound {number(min(bounds))})" if bounds and min(bounds) > right else " (red: bound)"
    pale = "\nPale: if one link fails" if "detours" in plan else ""
    axes.set_title(f"Delay, ms{beyond}{pale}", loc="left", fontsize=10)
    axes.xaxis.tick_top()
    axes.tick_params(length=0, labelsize=9, colors=_INK)
    axes.spines[:].set_visible(False)
    axes.grid(axis="x", color=_FAINT, linewidth=0.6)
    axes.set_axisbelow(True)


def _last_server(receiver: Any) -> str | None:
    return receiver["servers"][-1] if receiver["servers"] else None


def _short(name: str) -> str:
    return name if len(name) <= 22 else f"{name[:21]}…"
