"""The cache of compiled kernels never serves stale code, and never breaks a fit."""

import importlib.util
import sys

import pytest

SOURCE = """from constants import FACTOR
from taubands.compute.kernels import kernel, subkernel

@kernel
def scaled(x):
    return _inner(x)

@subkernel
def _inner(x):
    return FACTOR * x
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports the kernel afresh, as a new process would. Returns its value at 2, and whether it compiled."""

    def run(factor=3):
        for name, text in (("constants", f"FACTOR = {factor}"), ("scaling", SOURCE)):
            (path := tmp_path / f"{name}.py").write_text(text)
            module = importlib.util.module_from_spec(importlib.util.spec_from_file_location(name, path))
            monkeypatch.setitem(sys.modules, name, module)
            exec(compile(text, path, "exec"), vars(module))
        return module.scaled(2), not module.scaled.stats.cache_hits

    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    return run


def test_a_constant_from_another_file_is_part_of_the_stamp(load, tmp_path):
    assert [load(), load(), load(5), load(5)] == [(6, True), (6, False), (10, True), (10, False)]
    assert len(list(tmp_path.rglob("*.nbc"))) == 2


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-99] + bytes(99)], ids=["empty", "zeros"]
)
def test_a_damaged_file_is_a_miss_and_is_mended(load, tmp_path, damage):
    load()
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(damage(path.read_bytes()))
    assert [load(), load()] == [(6, True), (6, False)]


def test_a_file_that_cannot_be_read_or_written_is_a_miss(load, tmp_path):
    load()
    for path in list(tmp_path.rglob("*.nb?")):
        path.unlink()
        path.mkdir()
    assert load() == (6, True)
    assert not list(tmp_path.rglob("*.partial"))


def test_the_kernels_of_a_build_serve_beside_a_cache_folder_of_older_ones(load, tmp_path, monkeypatch):
    load(5)
    built = (tmp_path / "__pycache__").rename(tmp_path / "built")
    monkeypatch.setattr("taubands.compute.cache._BUILT", built)
    assert [load(3), load(5)] == [(6, True), (10, False)]
    assert len(list(built.glob("*.nbc"))) == 2
