"""The package works when installed as a user would, far from the checkout."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
UV = shutil.which("uv")
pytestmark = pytest.mark.skipif(UV is None, reason="needs uv on the PATH, where `make test` puts it")

PROGRAM = """
import importlib.util, pathlib, pkgutil, sys, rkcal
assert pathlib.Path(rkcal.__file__).is_relative_to(sys.prefix)
assert pathlib.Path(rkcal.__file__).with_name("py.typed").exists()
assert importlib.util.find_spec("dask") is None
f = lambda x, a: a * x
rkcal.Calibration(f, [1, 2, 3, 4], [2.1, 3.9, 6.1, 7.9], {"a": (0, 5)}, discrepancy=None).fit().save("a.nc")
modules = {module.name for module in pkgutil.iter_modules(rkcal.__path__)}
print(round(rkcal.load("a.nc", f=f).eta["a"], 3), {"compiled", "gp", "plot", "kriging"} <= modules)
"""


def run(*command, cwd):
    done = subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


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
