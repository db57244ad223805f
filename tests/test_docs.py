"""Runs the manual's examples. A `text` block right after one is what it must print; `...` skips lines."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MANUAL = "tutorial python cli from-r-and-stata questions predictions inference methods scaling formulas"
ANALYSES = "forecasts experiments counterfactuals fixed-effects instruments censoring series dependence"
PAGES = ["README.md", *(f"docs/{name}.md" for name in f"{MANUAL} {ANALYSES}".split())]
OPENINGS = ["docs/api.md", "docs/data.md"]  # Their further examples need the reader's own files.
EXAMPLE = re.compile(
    r"^```(python|sh|bash|r)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL
)
# Installing, serving and testing have tests of their own.
SET_UP = re.compile(r"scripts/|pip install|docker |git clone|taubands (serve|api|worker)|-m benchmarks")
LOCAL_SERVICE = re.compile(r"(http://)?(127\.0\.0\.1|localhost):8000")


@pytest.fixture
def checkout(tmp_path, monkeypatch, service):
    """A folder that holds what the examples read, so that what they write stays out of the project."""
    shutil.copytree(ROOT / "taubands/examples", tmp_path / "taubands/examples")
    (tmp_path / "docs/images").mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("TAUBANDS_URL", service.url)


def run_shell(code):
    """Variables carry over from block to block, and an HTTP error fails a curl line."""
    script = f"""set -aeo pipefail
curl() {{ command curl --fail-with-body "$@"; }}
touch .variables; . ./.variables
{code}
export -p > .variables"""
    return run(["bash", "-c", script])


def run(command):
    ran = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert ran.returncode == 0, f"{command[-1]}\n{ran.stdout}\n{ran.stderr}"
    return ran.stdout


def assert_prints(printed, shown):
    lines = [line.rstrip() for line in shown.splitlines()]
    pattern = "".join(r"(?:.*\n)*?" if line == "..." else re.escape(line) + r" *\n" for line in lines)
    assert re.fullmatch(pattern, printed.rstrip("\n") + "\n"), f"Shown:\n{shown}\nPrinted:\n{printed}"


@pytest.mark.usefixtures("checkout")
@pytest.mark.parametrize("page", PAGES + OPENINGS)
def test_examples_run_and_print_what_is_shown(page, service, capsys):
    examples = [found for found in EXAMPLE.findall((ROOT / page).read_text()) if not SET_UP.search(found[1])]
    assert examples
    names = {}
    for language, written, shown in examples[: 1 if page in OPENINGS else None]:
        code = LOCAL_SERVICE.sub(service.url, written)
        assert "://" not in code.replace(service.url, ""), "An example may call only the local service."
        if language == "python":
            exec(compile(code, page, "exec"), names)
            printed = capsys.readouterr().out
        elif language != "r":
            printed = run_shell(code)
        else:
            continue
        if shown:
            assert_prints(printed, shown)


def test_r_prints_what_the_comparison_shows(monkeypatch):
    if not shutil.which("Rscript") or subprocess.call(["Rscript", "-e", "find.package('quantreg')"]):
        pytest.skip("R with quantreg is not installed.")
    monkeypatch.chdir(ROOT)
    examples = EXAMPLE.findall((ROOT / "docs/from-r-and-stata.md").read_text())
    ((code, shown),) = [(code, shown) for language, code, shown in examples if language == "r"]
    assert_prints(run(["Rscript", "-e", code]), shown)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
