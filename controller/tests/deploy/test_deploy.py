"""The image's health check, and what the files for deployment assume of the code."""

import http.server
import re
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from forestcast.lab.system import PACKAGES
from forestcast.settings import PREFIX, known_settings

ROOT = Path(__file__).parents[3]


def check_health(port):
    environment = {"FORESTCAST_API_HOST": "0.0.0.0", "FORESTCAST_API_PORT": str(port)}
    done = subprocess.run([sys.executable, ROOT / "docker/healthcheck.py"], env=environment, capture_output=True)
    return done.returncode, done.stdout.decode()


@pytest.mark.parametrize(("status", "exit_code"), [(200, 0), (503, 1)])
def test_the_health_check_passes_only_on_200(status, exit_code):
    class Api(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status if self.path == "/healthz" else 404)
            self.end_headers()
            self.wfile.write(b"the reason")

    with http.server.HTTPServer(("127.0.0.1", 0), Api) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        assert check_health(server.server_port) == (exit_code, f"{status} the reason\n")
    exit_code, said = check_health(server.server_port)
    assert exit_code == 1
    assert said.startswith("the controller does not answer")


def test_the_labs_image_has_every_package_that_the_lab_needs():
    assert set(PACKAGES.values()) <= set((ROOT / "docker/Dockerfile").read_text().split())


@pytest.mark.parametrize(
    "path",
    [
        "docker/Dockerfile",
        "docker/compose.yaml",
        "docker/healthcheck.py",
        "systemd/forestcast.service",
        "docs/deploy.md",
    ],
)
def test_every_variable_is_a_setting(path):
    named = {name.lower() for name in re.findall(rf"{PREFIX}(\w+)", (ROOT / path).read_text())}
    assert named
    assert named <= known_settings().keys()
