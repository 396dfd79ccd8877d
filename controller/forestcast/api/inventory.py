"""Routes for the topology, and for what operators declare about it."""

from flask_openapi3 import APIBlueprint, Tag

from forestcast.api import models
from forestcast.api.context import call
from forestcast.api.problems import documented
from forestcast.api.schema import ANY_ROUTE, WITH_BODY, Reply, no_content, operation_id
from forestcast.network.schema import HostSpec, LinkPatch, ServerSpec

_CHANGE = WITH_BODY | documented(404, 409)
_DELETE = {204: None, **documented(404, 409)}

routes = APIBlueprint(
    "network",
    __name__,
    url_prefix="/v1",
    abp_tags=[Tag(name="network")],
    abp_responses=ANY_ROUTE,
    operation_id_callback=operation_id,
)


@routes.get("/topology", responses={200: models.Topology})
def read_topology() -> Reply:
    """Read the network
    Each live link stands once, with its measured delay, and its use against its capacity.
    """
    return call(lambda operator: operator.topology())


@routes.put("/hosts/<path:name>", responses={200: models.Host, 201: models.Host, **_CHANGE})
def put_host(path: models.NamePath, body: HostSpec) -> Reply:
    """Declare or replace a host"""
    host = body.to_host(path.name)
    view, created = call(lambda operator: operator.put_host(host))
    return view, 201 if created else 200


@routes.delete("/hosts/<path:name>", responses=_DELETE)
def delete_host(path: models.NamePath) -> Reply:
    """Remove a host"""
    call(lambda operator: operator.delete_host(path.name))
    return no_content()


@routes.put("/servers/<path:name>", responses={200: models.Server, 201: models.Server, **_CHANGE})
def put_server(path: models.NamePath, body: ServerSpec) -> Reply:
    """Declare or replace a server"""
    server = body.to_server(path.name)
    view, created = call(lambda operator: operator.put_server(server))
    return view, 201 if created else 200


@routes.patch("/servers/<path:name>", responses={200: models.Server, **_CHANGE})
def drain_server(path: models.NamePath, body: models.ServerPatch) -> Reply:
    """Drain a server, or put it back in service
    Sessions move off a drained server, and no new plan uses it.
    """
    return call(lambda operator: operator.drain_server(path.name, body.drained))


@routes.delete("/servers/<path:name>", responses=_DELETE)
def delete_server(path: models.NamePath) -> Reply:
    """Remove a server"""
    call(lambda operator: operator.delete_server(path.name))
    return no_content()


@routes.patch("/links/<id>", responses={200: models.Link, **_CHANGE})
def change_link(path: models.LinkPath, body: LinkPatch) -> Reply:
    """Set a link's cost or capacity"""
    return call(lambda operator: operator.patch_link(path.id, body))
