"""An algorithm is one file and one line."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import forestcast

DOCS = Path(__file__).parents[3] / "docs" / "algorithms.md"
USE = """
import json, sys
from forestcast.api import app, config
from forestcast.cli import options
client = app.create_app(config.ApiConfig(), None).test_client()
page, schemas = client.get("/").text, client.get("/openapi.json").json["components"]["schemas"]
light = "numba" not in sys.modules

import forestcast
links = [{"a": a, "b": b, "delay_ms": ms, "cost": 4 - ms} for a, b, ms in (("a", "b", 1), ("a", "b", 3))]
plan = forestcast.plan({"links": links}, {"source": "a", "receivers": ["b"], "delay_bound_ms": 9, "algorithm": "Toy"})
texts = [page, str(schemas["Request"]), str(schemas["Plan"]), options.Algorithm.__metadata__[0].help]
print(json.dumps([light, [bool("toy" in text) for text in texts], plan.algorithm, plan.cost]))
"""


def test_the_algorithm_in_the_docs_is_known_everywhere_once_it_has_its_line(tmp_path):
    planning = shutil.copytree(Path(forestcast.__file__).parent, tmp_path / "forestcast") / "planning"
    example = re.search(r"## Adding an algorithm.*?```python\n(.*?)```", DOCS.read_text(), re.DOTALL)[1]
    (planning / "toy.py").write_text(example)
    registry = planning / "algorithms.py"
    registry.write_text(registry.read_text().replace('Algorithm("ca"),', 'Algorithm("ca"), Algorithm("toy"),'))
    done = subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [True, [True] * 4, "toy", 3]
