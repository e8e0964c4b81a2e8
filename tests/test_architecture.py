"""The shape of the package, as the architecture page describes it."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "rkcal").rglob("*.py")
}
# The page's table, from the lowest layer up.
LAYERS = re.findall(
    r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE
)


def imported(path):
    """The package's modules that a file imports anywhere: in functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            for alias in node.names:
                name = f"{node.module}.{alias.name}"
                yield from [one for one in (name, node.module) if one in FILES][:1]


IMPORTS = {module: set(imported(path)) for module, path in FILES.items()}


def test_no_file_imports_itself_by_any_path():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def test_folders_import_only_from_those_below():
    def layer(module):
        return module.split(".")[1]

    assert {layer(module) for module in FILES if module != "rkcal" and "._" not in module} <= set(LAYERS)
    upward = [
        (module, target)
        for module, targets in IMPORTS.items()
        for target in targets
        if module != "rkcal"
        and layer(target) in LAYERS
        and LAYERS.index(layer(target)) > (LAYERS.index(layer(module)) if layer(module) in LAYERS else 0)
    ]
    assert upward == []


def test_no_folder_holds_more_than_a_fifth_of_the_code():
    lines = Counter()
    for module, path in FILES.items():
        lines[module.partition(".")[2].partition(".")[0]] += len(path.read_text().splitlines())
    assert max(lines.values()) <= lines.total() / 5


def test_fit_imports_no_compiler_and_no_sampler():
    program = """
import sys, rkcal
result = rkcal.Calibration(lambda x, a: a * x, [1, 2, 3, 4], [2.1, 3.9, 6.3, 7.9], {"a": (0, 5)}).fit()
repr(result), result.predict([2.5])
print(sorted({"pymc", "pytensor", "numba", "nutpie", "sklearn", "jax", "arviz"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True) == "[]\n"
