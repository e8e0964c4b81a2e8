import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import rkcal

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL)


def pictures(page):
    return [page.parent / link for link in re.findall(r"!\[[^]]*\]\((.*?)\)", page.read_text())]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem
)
def test_a_pages_code_runs_without_a_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), str(page), "exec"), {"__name__": "__main__"})
    plt.close("all")
    assert capsys.readouterr().out


def test_every_picture_is_shown_and_exists():
    shown = {path for page in PAGES for path in pictures(page)}
    assert shown == set((ROOT / "docs" / "figures").iterdir())


def test_the_only_other_block_is_the_two_commands():
    fences = sum(page.read_text().count("```") for page in PAGES) / 2
    assert fences == sum(len(blocks(page, "python")) for page in PAGES) + 1
    commands = [line.partition("#")[0].split() for line in blocks(PAGES[0], "sh")[0].splitlines()]
    demo, test = (
        subprocess.check_output([*command, "--dry-run"], cwd=ROOT, text=True) for command in commands
    )
    assert "examples/quickstart.py" in demo
    assert "-m pytest" in test


def test_the_quickstart_finds_mercurys_constants(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(rkcal.CalibrationWarning, match="outlier in row 3"):  # which the demo explains
        table = runpy.run_path(str(ROOT / "examples" / "quickstart.py"))["results"]["RK-KOH"].summary()
    assert table.loc["eta[H]", ["mean", "sd"]].tolist() == pytest.approx(
        [61.7, 1.5], abs=0.5
    )  # by coarse quadrature
    assert table.loc["eta[T_b]", "lower"] < 629.9 < table.loc["eta[T_b]", "upper"]
    assert plt.imread("mercury.png").std() > 0


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: rkcal\.(\w+)$", (ROOT / "docs" / "reference.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(rkcal.__all__)
    assert all(getattr(rkcal, name).__doc__ for name in listed)


@pytest.mark.slow
def test_the_papers_figures_are_redrawn(tmp_path):
    command = [sys.executable, "-m", "examples.paper", "--repetitions", "1", "--folder", str(tmp_path)]
    assert "| borehole | gaussian | RK |" in subprocess.check_output(command, cwd=ROOT, text=True)
    shown = re.findall(r"figures/([\w-]+\.png)", (ROOT / "docs" / "paper.md").read_text())
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown)


@pytest.mark.slow
def test_the_concepts_and_readme_pictures_are_redrawn_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "examples.concepts", "--folder", str(tmp_path)]
    finished = subprocess.run(command, cwd=ROOT, text=True, capture_output=True, check=True)
    assert "CalibrationWarning" not in finished.stderr
    shown = pictures(ROOT / "README.md") + pictures(ROOT / "docs" / "concepts.md")
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(path.name for path in shown)
