import re
import tomllib
from importlib.metadata import requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parents[2]


def pinned_versions():
    lines = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+", line) for line in lines), "names and versions only"
    return {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}


def test_pins_lie_within_the_declared_ranges():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = pinned_versions()
    pinned = [needed for needed in map(Requirement, declared) if canonicalize_name(needed.name) in pins]
    assert len(pinned) >= 20
    for needed in pinned:
        assert pins[canonicalize_name(needed.name)] in needed.specifier, needed


def test_libraries_whose_private_members_we_use_are_capped():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    ranges = {needed.name: needed.specifier for needed in map(Requirement, declared)}
    pins = pinned_versions()
    for name in ("celery", "kombu", "numba"):
        major, minor = Version(pins[name]).release[:2]
        assert f"{major}.{minor + 1}" not in ranges[name], name
    (kombus,) = [needed for needed in map(Requirement, requires("kombu")) if needed.name == "redis"]
    assert {cap for cap in kombus.specifier if cap.operator == "<"} <= set(ranges["redis"])


@pytest.mark.parametrize(
    ("signs", "home"),
    [
        (r"celery\.(worker|apps|concurrency)\b|install_platform_tweaks", "worker/celery_internals.py"),
        (r"(from|import) kombu", "taubands/service/store/queue.py"),
    ],
)
def test_a_librarys_private_members_are_used_in_one_file(signs, home):
    sources = [path for folder in ("app", "taubands", "worker") for path in (ROOT / folder).rglob("*.py")]
    assert [path for path in sources if re.search(signs, path.read_text())] == [ROOT / home]
