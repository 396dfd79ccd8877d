"""A controller with no network, whose answers a test can hold back or spoil."""

import eventlet

from forestcast.control.sessions.views import TopologyView


class IdleBackend:
    """Both the backend and its operator."""

    def __init__(self):
        self.not_ready = None
        self.store_error = None
        self.failure = None
        self.holding = False
        self.requests = []
        self.deleted = []

    def call(self, operation):
        if self.failure:
            raise self.failure
        return operation(self)

    def ready(self):
        return self.not_ready

    def close(self):
        self.holding = False

    def health(self):
        return {"switches": 0, "links": 0, "sessions": 0, "store_error": self.store_error}

    def topology(self):
        return {key: [] for key in TopologyView.__annotations__}

    def session_ids(self, after):
        return []

    def preview(self, request):
        self.requests.append(request)
        while self.holding:
            eventlet.sleep(0.005)
        return {"algorithm": request.algorithm}

    def delete_session(self, session_id):
        self.deleted.append(session_id)
