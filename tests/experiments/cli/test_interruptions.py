"""A run that is stopped, or runs out of disk, says so and leaves nothing that looks finished."""

import errno
import io
import os
import signal
from pathlib import Path

import pytest
from processes import POLICIES, living, started, until

from evcoord.experiments.cli import main
from evcoord.experiments.store.folder import staged

pytestmark = pytest.mark.slow

SMALL = ["run", "--set", "fleet.size=20", "--set", "policy.allocator=proportional", "--out", "out"]


@pytest.mark.skipif(os.name != "posix", reason="signals")
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_both_processes_and_leaves_no_folder(tmp_path, capfd, how):
    (hold := tmp_path / "hold").mkdir()
    (tmp_path / "own.py").write_text(POLICIES)
    flags = [*SMALL, "--set", "policy.scheduler=own.py:Held"]
    with started("evcoord.experiments.cli", *flags, cwd=tmp_path, HOLD=str(hold)) as process:
        until(lambda: any(hold.iterdir()))
        process.send_signal(how)
        assert process.wait(60) == 130
        assert not living(process.pid)
    said = capfd.readouterr().err
    assert "interrupted" in said and "Traceback" not in said
    assert {path.name for path in tmp_path.iterdir()} - {"__pycache__"} == {"hold", "own.py"}


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_the_next_run_clears_what_a_killed_one_left_but_not_what_a_living_one_holds(tmp_path):
    (hold := tmp_path / "hold").mkdir()
    (tmp_path / "own.py").write_text(POLICIES)
    flags = [*SMALL, "--set", "policy.scheduler=own.py:Held"]
    with started("evcoord.experiments.cli", *flags, cwd=tmp_path, HOLD=str(hold)) as process:
        until(lambda: any(hold.iterdir()))
        with staged(tmp_path / "second"):
            pass
        assert [path for path in tmp_path.glob(".out.partial-*") if path.is_dir()]
        process.kill()
        process.wait(60)
        with staged(tmp_path / "third"):
            pass
    assert {path.name for path in tmp_path.iterdir()} - {"__pycache__"} == {"hold", "own.py", "second", "third"}


class Full(io.BytesIO):
    def write(self, content):
        if self.tell() + len(content) > 100:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return super().write(content)


@pytest.mark.parametrize("name", ["scenario.toml", "events.parquet", "buses.parquet", "report.html", "summary.json"])
def test_a_full_disk_is_named_and_leaves_no_folder(tmp_path, monkeypatch, capsys, name):
    real = Path.open
    monkeypatch.chdir(tmp_path)

    def opened(path, mode="r", *rest, **options):
        return Full() if name in path.name and "r" not in mode else real(path, mode, *rest, **options)

    monkeypatch.setattr(Path, "open", opened)
    with pytest.raises(SystemExit) as end:
        main([*SMALL, "--set", "policy.scheduler=llf", "--set", "time.hours=4"])
    assert end.value.code == 1
    assert "No space left on device" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
