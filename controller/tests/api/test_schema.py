"""The OpenAPI document, against the real core."""

import os
import subprocess
import sys

import jsonschema_rs

from api.studio import REQUEST

# A request that fits the schema may name an unknown host or ask the impossible, and is then rightly refused.
SCHEMATHESIS = (
    "run --exclude-path /v1/events --exclude-checks positive_data_acceptance --phases examples,coverage,fuzzing "
    "--max-examples 6 --seed 1 --generation-database none --suppress-health-check all --request-timeout 60 --no-color"
)


def validator(document, name):
    """Stricter than the document: it allows no key that is not described."""
    schemas = {
        key: schema | {"additionalProperties": False} for key, schema in document["components"]["schemas"].items()
    }
    return jsonschema_rs.validator_for({"$ref": f"#/components/schemas/{name}", "components": {"schemas": schemas}})


def test_schemathesis_finds_no_fault(simulate, tmp_path):
    api = simulate(token="s3cret", max_receivers=20)
    assert api.ask("POST", "/v1/sessions", REQUEST, {"Authorization": "Bearer s3cret"}).status == 201
    target = [f"{api.server.url}/openapi.json", "--header", "Authorization: Bearer s3cret"]
    command = [sys.executable, "-m", "schemathesis.cli", *SCHEMATHESIS.split(), *target]
    run = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, timeout=300, env=os.environ | {"no_proxy": "*"}
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert "Tested: 19" in run.stdout


def test_every_body_and_answer_has_an_example_that_fits(serve):
    document = serve().get("/openapi.json")
    operations = [operation for path in document["paths"].values() for operation in path.values()]
    messages = [message for o in operations for message in [o.get("requestBody", {}), *o["responses"].values()]]
    references = {body["schema"].get("$ref") for message in messages for body in message.get("content", {}).values()}
    names = {reference.rpartition("/")[2] for reference in references if reference}
    assert {"Request", "Session", "Problem"} < names
    for name in names:
        validator(document, name).validate(document["components"]["schemas"][name]["examples"][0])


def test_answers_fit_the_document_in_every_state(api):
    document = api.get("/openapi.json")
    session, sessions = validator(document, "Session"), validator(document, "SessionList")
    for changes in [{"algorithm": "exact"}, {"group": "ff3e::1", "receivers": [], "open_to_joins": True}]:
        session.validate(api.create(REQUEST, **changes))
    validator(document, "Plan").validate(api.ask("POST", "/v1/plans", REQUEST | {"algorithm": "emcf"}).json)

    for switch, neighbours, state in [("north", ["west", "south"], "degraded"), ("studio", ["west", "east"], "down")]:
        for neighbour in neighbours:
            api.set_link(switch, neighbour, up=False)
        assert api.get("/v1/sessions/1")["state"] == state
        sessions.validate(api.get("/v1/sessions"))
        sessions.validate(api.get("/v1/sessions?view=summary"))
        validator(document, "Topology").validate(api.get("/v1/topology"))
    validator(document, "Problem").validate(api.ask("POST", "/v1/plans", REQUEST).json)
