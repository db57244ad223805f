"""Starts that must fail, and what a start leaves in the data folder."""

import os
import subprocess
from pathlib import Path

import pytest

from benchmarks.harness import TAUBANDS, RedisServer, environment, free_port
from taubands.service.launcher import folders


def start(role, tmp_path, redis_url, **variables):
    settings = environment(data_dir=tmp_path / "data", redis_url=redis_url, workers=1, port=0)
    return subprocess.run(
        [*TAUBANDS, role], env=settings | variables, capture_output=True, text=True, timeout=60
    )


def test_a_worker_whose_kernels_do_not_load_exits_with_an_error(one_server, tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('a broken installation')")
    done = start("worker", tmp_path, one_server.url, PYTHONPATH=f"{environment()['PYTHONPATH']}:{tmp_path}")
    assert (done.returncode, '"logger": "worker.tasks"' in done.stderr) == (1, True), done.stderr


@pytest.mark.parametrize(("role", "database"), [("serve", 0), ("api", 1)])
def test_redis_cluster_is_refused_at_start(system_redis, tmp_path, role, database):
    options = ["--cluster-enabled", "yes", "--cluster-port", str(free_port()), "--save", ""]
    with RedisServer(tmp_path / "redis", system_redis, options) as server:
        done = start(role, tmp_path, f"redis://127.0.0.1:{server.port}/{database}")
    assert done.returncode
    assert "cluster mode, which is not supported" in " ".join(done.stderr.split())


def test_a_new_images_kernels_replace_an_old_images(tmp_path, monkeypatch):
    (data := tmp_path / "data").mkdir()
    (compiled := tmp_path / "image" / "solvers_0").mkdir(parents=True)
    monkeypatch.setattr(folders, "_is_writable", lambda folder: folder != tmp_path / "image")

    def start_image(stamp):
        for path in compiled.iterdir():
            path.unlink()
        (compiled / f"kernel-{stamp}.nbc").touch()
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "image"))
        folders.relocate_unwritable_folders(data)
        used = Path(os.environ["NUMBA_CACHE_DIR"])
        assert [path.name for path in used.rglob("*.nbc")] == [f"kernel-{stamp}.nbc"]
        return used

    old, new = start_image("old"), start_image("new")
    assert old.exists()
    os.utime(old, (0, 0))
    assert (start_image("new"), old.exists()) == (new, False)
