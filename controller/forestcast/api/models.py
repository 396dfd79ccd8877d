"""Parameters and answers as the OpenAPI document describes them. Answers are derived from the core's own views."""

from typing import Annotated, Any, Literal, NotRequired, get_type_hints

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, create_model
from typing_extensions import TypedDict

from forestcast.control.sessions import views
from forestcast.network.names import MAX_NAME_LENGTH, check_name
from forestcast.network.units import Flag
from forestcast.network.validation import Spec
from forestcast.planning.algorithms import ALGORITHMS
from forestcast.planning.request import Group, Request
from forestcast.planning.result import Stop

MAX_PAGE = 10_000

# Read as it is in a body, so that an accent typed either way finds the same host.
_PathName = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH), AfterValidator(check_name)]


class SessionPath(BaseModel):
    id: str = Field(description="The session's id.")


class ReceiverPath(SessionPath):
    host: _PathName = Field(description="The receiver's name, IP address or `DPID:PORT`.")


class NamePath(BaseModel):
    name: _PathName


class LinkPath(BaseModel):
    id: str = Field(description="`DPID:PORT-DPID:PORT`, as the topology lists it.")


class ListQuery(BaseModel):
    model_config = ConfigDict(extra="forbid")

    view: Literal["full", "summary"] = Field("full", description="`summary` leaves out requests, plans and histories.")
    state: views.State | None = None
    group: Group | None = None
    source: _PathName | None = Field(None, description="As the sessions' requests spell it.")
    limit: int | None = Field(None, ge=1, le=MAX_PAGE, description="The most sessions in one answer.")
    after: int = Field(0, ge=0, description="Begin after the session with this id.")


class CreateHeaders(BaseModel):
    key: str = Field(
        "",
        alias="Idempotency-Key",
        max_length=255,
        description="Any unique text. A retry with the same key gets the session that the first try made.",
    )


class ServerPatch(Spec):
    """Drain a server for maintenance, or put it back in service."""

    model_config = ConfigDict(json_schema_extra={"examples": [{"drained": True}]})

    drained: Flag


class _Answer(BaseModel):
    @classmethod
    def model_json_schema(cls, *args: Any, **options: Any) -> dict[str, Any]:
        # A session holds its request. Described as output, it would replace the schema that requests are checked by.
        options["mode"] = "validation"
        return super().model_json_schema(*args, **options)


def _answer(name: str, view: type, **narrower: Any) -> Any:
    fields: dict[str, Any] = {field: (kind, ...) for field, kind in (get_type_hints(view) | narrower).items()}
    return create_model(name, __base__=_Answer, **fields)


PlanLink = TypedDict(
    "PlanLink", {"from": str, "to": str, "stage": int, "from_port": NotRequired[int], "to_port": NotRequired[int]}
)


class PlanReceiver(TypedDict):
    name: str
    delay_ms: float
    bound_ms: float
    path: list[str]
    servers: list[str]


class Plan(_Answer):
    """A link's `stage` is the number of functions applied before it."""

    algorithm: str = Field(
        description="`none` in a session that serves no one.", json_schema_extra={"enum": [*ALGORITHMS, "none"]}
    )
    cost: float
    max_delay_ms: float
    servers: list[str]
    links: list[PlanLink]
    receivers: list[PlanReceiver]
    lower_bound: float | None = Field(None, description="From `refine` and `exact`: no plan costs less.")
    optimal: bool | None = Field(None, description="With `lower_bound`: whether the optimum is proven.")
    stopped_by: Stop | None = Field(None, description="Why `exact` ended without a proof.")


Session = _answer("Session", views.SessionView, request=Request, plan=Plan)
Trace = _answer("Trace", views.TraceView)
Host = _answer("Host", views.HostView)
Server = _answer("Server", views.ServerView)
Link = _answer("Link", views.LinkView)
Topology = _answer("Topology", views.TopologyView, links=list[Link], hosts=list[Host], servers=list[Server])  # type: ignore[valid-type]


class SessionList(_Answer):
    sessions: list[Session] | list[views.SessionSummary]  # type: ignore[valid-type]
    next: str | None = Field(None, description="With a `limit`: the next page's address, or null on the last.")


class Health(_Answer):
    """Where a token is set, a caller without it gets `status` alone."""

    status: Literal["ok", "degraded"] = Field(description="`degraded` while the state store cannot be written.")
    switches: int = 0
    links: int = 0
    sessions: int = 0
    store_error: str | None = None
    role: Literal["leader", "standby"] | None = Field(None, description="Only with etcd.")


class Leader(_Answer):
    """A standby's 503 has these members too."""

    leader: str | None = Field(None, description="The leader's URL. Null without etcd, and during an election.")
    controllers: list[str] = Field([], description="The URLs of all the controllers that share this etcd.")
