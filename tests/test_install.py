"""The package works when installed as a user would, far from the checkout."""

import os
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]
UV = shutil.which("uv")
OLDEST_STACK = "2026-01-15"  # the date of the lower bounds in pyproject.toml, which .ci/run passes to uv

PROGRAM = """
import importlib.util, pathlib, pkgutil, sys, rkcal
assert pathlib.Path(rkcal.__file__).is_relative_to(sys.prefix)
assert pathlib.Path(rkcal.__file__).with_name("py.typed").exists()
assert importlib.util.find_spec("dask") is None
assert importlib.util.find_spec("jax") is None
f = lambda x, a: a * x
rkcal.Calibration(f, [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9], {"a": (0, 5)}, discrepancy=None).fit().save("a.nc")
modules = {module.name for module in pkgutil.iter_modules(rkcal.__path__)}
print(round(rkcal.load("a.nc", f=f).eta["a"], 3), {"compiled", "gp", "plot", "kriging"} <= modules)
"""


def run(*command, cwd):
    done = subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(UV is None, reason="needs uv on the PATH, where `make test` puts it")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_clean_environment_calibrates(tmp_path, source):
    if source == "git" and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    target = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(UV, "build", "--wheel", "--python", sys.executable, "--out-dir", tmp_path, cwd=ROOT)
        (target,) = tmp_path.glob("*.whl")
    run(UV, "venv", "--python", sys.executable, "env", cwd=tmp_path)
    run(UV, "pip", "install", "--python", "env/bin/python", target, cwd=tmp_path)
    assert run(tmp_path / "env/bin/python", "-I", "-c", PROGRAM, cwd=tmp_path) == "1.993 True\n"


@pytest.mark.skipif(
    os.environ.get("UV_EXCLUDE_NEWER") != OLDEST_STACK or sys.version_info[:2] != (3, 11),
    reason=f"needs Python 3.11 and `make test EXCLUDE_NEWER={OLDEST_STACK}`",
)
def test_the_lower_bounds_are_the_releases_under_test():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for line in project["dependencies"] + project["optional-dependencies"]["dask"]:
        requirement = Requirement(line)
        (bound,) = requirement.specifier
        assert Version(version(requirement.name)).release[:2] == Version(bound.version).release, line
