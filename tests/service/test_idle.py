"""The helper that compiles while a pool process is idle."""

import subprocess
import sys
import time

from worker import idle


def test_work_ends_the_helper_and_the_next_pause_finishes_its_job(monkeypatch):
    programs, helpers = iter(["import time; time.sleep(60)", "pass"]), []

    def start_helper(module):
        helpers.append(subprocess.Popen([sys.executable, "-c", next(programs)]))
        return helpers[-1]

    def wait_for(condition):
        deadline = time.monotonic() + 20
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    monkeypatch.setattr(idle, "start_helper", start_helper)
    monkeypatch.setattr(idle, "_QUIET_SECONDS", 0.02)
    monkeypatch.setattr(idle.warm, "has_more_to_compile", lambda: True)
    compiler = idle.IdleCompiler()
    compiler.start()
    wait_for(lambda: helpers)
    with compiler.paused():
        wait_for(lambda: helpers[0].returncode)
        time.sleep(0.1)
        assert len(helpers) == 1
    wait_for(lambda: helpers[-1].returncode == 0)
    time.sleep(0.1)
    assert [helper.returncode for helper in helpers] == [-9, 0]
