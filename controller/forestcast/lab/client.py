"""The REST API of the lab's controller."""

import http.client
import json
from dataclasses import dataclass
from typing import Any

from forestcast.lab.system import LabError, wait_for


class Refused(LabError):
    """The API answered with an error. `problem` is its problem document."""

    def __init__(self, status: int, problem: Any) -> None:
        super().__init__(f"the controller answered {status}: {_detail(problem)}")
        self.status = status
        self.problem = problem

    @property
    def infeasible(self) -> bool:
        return self.status == 422 and bool(self.problem.get("receivers") or self.problem.get("bottlenecks"))


@dataclass(frozen=True)
class Api:
    port: int
    token: str | None = None

    def call(self, method: str, path: str, body: object = None) -> Any:
        """The decoded answer. Raises `Refused` for an error status, and `OSError` if nothing listens."""
        headers = {"Content-Type": "application/json"} if body is not None else {}
        if self.token:
            headers["Authorization"] = f"Bearer {self.token}"
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        try:
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            text = response.read().decode()
        finally:
            connection.close()
        answer = json.loads(text) if text and "json" in response.getheader("Content-Type", "") else text
        if response.status >= 400:
            raise Refused(response.status, answer)
        return answer

    def health(self) -> int | None:
        """The status of `/healthz`, or None if nothing answers."""
        try:
            self.call("GET", "/healthz")
        except Refused as refusal:
            return refusal.status
        except OSError:
            return None
        return 200

    def topology(self) -> dict[str, Any]:
        return self.call("GET", "/v1/topology")

    def sessions(self) -> list[dict[str, Any]]:
        return self.call("GET", "/v1/sessions")["sessions"]

    def create(self, **request: object) -> dict[str, Any]:
        return self.call("POST", "/v1/sessions", request)

    def session(self, session_id: str) -> dict[str, Any]:
        return self.call("GET", f"/v1/sessions/{session_id}")

    def delete(self, session_id: str) -> None:
        self.call("DELETE", f"/v1/sessions/{session_id}")

    def wait_for_state(self, session_id: str, state: str, timeout_s: float = 20) -> dict[str, Any]:
        def reached() -> dict[str, Any] | None:
            session = self.session(session_id)
            return session if session["state"] == state else None

        return wait_for(reached, f"session {session_id} to be {state}", timeout_s)


def _detail(problem: Any) -> str:
    return str(problem.get("detail", problem) if isinstance(problem, dict) else problem)
