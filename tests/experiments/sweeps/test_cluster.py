"""A sweep on a real Dask scheduler and two workers, all on loopback."""

import json
import os
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pandas as pd
import pytest
from conftest import small_scenario
from processes import POLICIES, living, started, until

from evcoord.experiments import InputError, sweep
from evcoord.experiments.sweeps import workers

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses process groups")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
CARS = [("a", 18, "00:10", "06:00", 14, 7), ("b", 30, "00:20", "05:00", 9, 7), ("c", 18, "01:00", "07:00", 12, 7)]


def address_in(file):
    try:
        return json.loads(file.read_text())["address"]
    except (OSError, ValueError):
        return None


def test_a_worker_is_killed_and_the_table_is_that_of_a_serial_run(tmp_path):
    home, away, hold = (tmp_path / name for name in ("home", "away", "hold"))
    for folder in (home, away, hold):
        folder.mkdir()
    (home / "own.py").write_text(POLICIES)
    scenario = small_scenario(home, CARS, {"00:00": 0.3, "02:00": 0.1}, room_kw=10)
    cases = {name: {"policy.scheduler": f"{home}/own.py:{name}"} for name in ("Held", "Raises")} | {"ga": {}}
    serial = sweep(scenario, seeds=3, cases=cases, workers=0).table
    assert list(serial.error.notna()) == [False] * 3 + [True] * 3 + [False] * 3

    with ThreadPoolExecutor(1) as thread, ExitStack() as stack:

        def start(role, *arguments, **environment):
            process = started(f"distributed.cli.dask_{role}", *arguments, *LOOPBACK, cwd=away, **environment)
            return stack.enter_context(process)

        def remove_inputs(*_):
            shutil.rmtree(home, ignore_errors=True)

        start("scheduler", "--port", 0, "--scheduler-file", "scheduler.json")
        address = until(lambda: address_in(away / "scheduler.json"))
        doomed = start("worker", address, "--nthreads", 1, "--no-nanny", HOLD=str(hold))
        going = thread.submit(sweep, scenario, seeds=3, cases=cases, cluster=address, progress=remove_inputs)
        until(lambda: list(hold.iterdir()) or going.done())
        assert not going.done(), going.result()
        # This one has a nanny and two threads, as `dask worker` has by default.
        start("worker", address, "--nthreads", 2)
        doomed.kill()
        until(lambda: not living(doomed.pid))
        table = going.result(180).table
        assert not home.exists()
        pd.testing.assert_frame_equal(table, serial, check_exact=True)

        (away / "own.py").write_text(POLICIES)
        vary = {"policy.scheduler": [f"{away}/own.py:Dies", "llf"]}
        errors = sweep(small_scenario(away, CARS), vary, 1, cluster=address).table.error
        assert "process died" in errors[0] and pd.isna(errors[1])


def test_an_address_where_nothing_listens_is_bad_input(small, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_S", 0.3)
    with socket.socket() as ours, pytest.raises(InputError, match="no Dask scheduler"):
        ours.bind(("127.0.0.1", 0))
        sweep(small(CARS), cluster=f"tcp://127.0.0.1:{ours.getsockname()[1]}", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
