"""What importing the package loads, and where compiled kernels are kept."""

import os
import subprocess
import sys

import pytest

import forestcast

HEADER = "from forestcast.planning.compiled import kernel, step\n"


def python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_importing_the_package_loads_no_solver():
    solvers = "{'numba', 'numpy', 'networkx', 'highspy'}"
    assert python(f"import sys, forestcast; forestcast.Plan; print({solvers} & set(sys.modules))") == "set()"
    assert all(getattr(forestcast, name).__name__ == name for name in forestcast.__all__)


def test_a_cached_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path):
    (tmp_path / "outer.py").write_text(f"{HEADER}from inner import value\n@kernel\ndef run(): return value()\n")
    answers = []
    for number in 1, 22:
        (tmp_path / "inner.py").write_text(f"{HEADER}@step\ndef value(): return {number}\n")
        answers.append(python("import outer; print(outer.run())", PYTHONPATH=str(tmp_path)))
    assert answers == ["1", "22"]


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_kernels_run_where_the_package_cannot_be_written(tmp_path, home_is_writable):
    # Permissions would not stop root, but a file in the place of a directory does.
    (tmp_path / "__pycache__").touch()
    cache = tmp_path / "cache"
    cache.mkdir() if home_is_writable else cache.touch()
    (tmp_path / "lone.py").write_text(f"{HEADER}@kernel\ndef run(): return 7\n")
    places = {"PYTHONPATH": str(tmp_path), "XDG_CACHE_HOME": str(cache), "NUMBA_CACHE_DIR": ""}
    assert python("import lone; print(lone.run())", **places) == "7"
    assert bool(list(tmp_path.rglob("*.nbc"))) == home_is_writable


def test_warming_up_loads_every_kernel_that_a_hard_plan_needs():
    code = """
import itertools, sys, forestcast
from numba.extending import is_jitted
from forestcast.planning.planner import warm_up
def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("forestcast.planning")]
    return sum(len(value.signatures) for module in modules for value in vars(module).values() if is_jitted(value))
warm_up()
before, pairs = loaded(), itertools.combinations(range(30), 2)
links = [{"a": f"n{a}", "b": f"n{b}", "delay_ms": 1, "cost": 100 + (a * a + 7 * b * b) % 89} for a, b in pairs]
request = {"source": "n0", "receivers": [f"n{n}" for n in range(1, 30)], "delay_bound_ms": 2.5, "effort": 0.01}
print(forestcast.plan({"links": links}, request).optimal, loaded() - before)
"""
    assert python(code) == "False 0"


def test_a_worker_that_is_ready_has_nothing_left_to_import_for_a_repair():
    code = """
import sys
from forestcast.workers import child
child._warm_up()
before = set(sys.modules)
from forestcast.control.changes import avoiding, jobs, protecting
from forestcast.planning import ca, graft, pa, refine
print(set(sys.modules) - before)
"""
    assert python(code) == "set()"
