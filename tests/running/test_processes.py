"""Real processes, killed for real, and disks that really fill."""

import os
import pty
import signal
import subprocess
import sys

import pytest
from support import EXAMPLE_1, MIXTURE, NCH, contents, wait_for

import nchlib
from nchlib.storage import journal

pytestmark = pytest.mark.long

CASE = MIXTURE.replace(n=64, tol=1e-5, t_end=0.5, snapshots=300, checkpoint_seconds=0.02)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    path = tmp_path_factory.mktemp("unbroken") / "run.nc"
    nchlib.run(CASE.replace(checkpoint_seconds=0.02), path)
    return contents(path)


def start(folder, case=CASE, **streams):
    (folder / "case.yaml").write_text(case.to_yaml())
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | streams
    return subprocess.Popen([*NCH, "run", "case.yaml", "-o", "run.nc"], cwd=folder, **streams)


def kill_while_writing(folder, name):
    """Freeze the process while `name` is half written, so that the kill surely falls there."""
    process, draft = start(folder), folder / "run.nc.partial" / name
    while True:
        wait_for(lambda: draft.exists() and draft.with_name("checkpoint.npz").exists(), process)
        process.send_signal(signal.SIGSTOP)
        os.waitpid(process.pid, os.WUNTRACED)
        if draft.exists():
            break
        process.send_signal(signal.SIGCONT)
    process.kill()
    process.communicate()


def test_sigkill_during_writes_loses_nothing(tmp_path, unbroken):
    nchlib.run(EXAMPLE_1, tmp_path / "run.nc")
    earlier = (tmp_path / "run.nc").read_bytes()
    for name in ("checkpoint.tmp", "result.tmp"):
        kill_while_writing(tmp_path, name)
        assert (tmp_path / "run.nc").read_bytes() == earlier
    assert "resuming" in start(tmp_path).communicate()[0]
    assert contents(tmp_path / "run.nc") == unbroken
    assert sorted(path.name for path in tmp_path.iterdir()) == ["case.yaml", "run.nc"]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_the_run(tmp_path, unbroken, number):
    process = start(tmp_path, CASE.replace(checkpoint_seconds=0))
    snapshots = tmp_path / "run.nc.partial" / "snapshots.bin"
    wait_for(lambda: snapshots.exists() and snapshots.stat().st_size, process)
    process.send_signal(number)
    printed = process.communicate()[0]
    assert (
        process.returncode == 128 + number
        and "same command" in printed
        and "Traceback" not in printed
    )
    assert "resuming" in start(tmp_path).communicate()[0]
    assert contents(tmp_path / "run.nc") == unbroken


def test_two_runs_cannot_share_an_output(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "LOCK_WAIT_SECONDS", 0.1)
    process = start(tmp_path, MIXTURE.replace(t_end=1e5))
    wait_for((tmp_path / "run.nc.partial" / "series.bin").exists, process)
    with pytest.raises(nchlib.InputError, match="another run is writing it"):
        nchlib.run(CASE, tmp_path / "run.nc")
    assert journal.progress_of(tmp_path / "run.nc")["alive"]
    process.kill()
    process.communicate()


def test_progress_is_a_bar_on_a_terminal_and_lines_in_a_log(tmp_path):
    endless = MIXTURE.replace(t_end=1e5)
    process = start(tmp_path, endless)
    line = process.stdout.readline()
    process.kill()
    process.communicate()
    assert " t = " in line and "|" not in line

    reader, terminal = pty.openpty()
    process, shown = (
        start(
            tmp_path,
            endless,
            stderr=terminal,
            env=os.environ | {"TQDM_NCOLS": "100", "TQDM_NROWS": "9"},
        ),
        b"",
    )
    os.close(terminal)
    while b"E = " not in shown:
        shown += os.read(reader, 1000)
    process.kill()
    process.communicate()
    os.close(reader)
    assert b"\r" in shown and b"%|" in shown


ON_A_SMALL_DISK = """
set -e
mount -t tmpfs -o size=$SIZE none disk
"$@" --set steps=2 --set n=8
cp disk/run.nc earlier.nc
"$@" || echo "exit $?"
cmp disk/run.nc earlier.nc && echo "earlier result intact"
mount -o remount,size=64m disk
"$@"
cp disk/run.nc .
"""


@pytest.mark.parametrize(
    "size", ["300k", "600k"]
)  # full while stepping, and while writing the file
def test_a_full_disk(tmp_path, size):
    private = ["unshare", "--map-root-user", "--mount"]
    if sys.platform != "linux" or subprocess.run([*private, "true"], check=False).returncode:
        pytest.skip("needs a mount namespace")
    case = MIXTURE.replace(n=16, epsilon=0.2, steps=5000, checkpoint_seconds=0.05)
    (tmp_path / "case.yaml").write_text(case.to_yaml())
    (tmp_path / "disk").mkdir()
    command = [
        *private,
        "sh",
        "-c",
        ON_A_SMALL_DISK,
        "sh",
        *NCH,
        "run",
        "case.yaml",
        "-o",
        "disk/run.nc",
    ]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"SIZE": size}, capture_output=True, text=True
    )
    assert "exit 1" in done.stdout and "earlier result intact" in done.stdout, done.stderr
    assert (
        "No space left" in done.stderr
        and "resuming" in done.stderr
        and "Traceback" not in done.stderr
    )
    nchlib.run(case, tmp_path / "whole.nc")
    assert contents(tmp_path / "run.nc") == contents(tmp_path / "whole.nc")
