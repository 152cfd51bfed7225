"""The rules of Windows and macOS, simulated, and what a power cut would find on the disk."""

import ast
import os
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from chains import SMALL, assert_identical

import afdmkit
from afdmkit import Capture, InputError, RunError, _arrays
from afdmkit.capture import _replacing, _workspace
from afdmkit.runner import _pools

POSIX_ONLY = {"resource", "fcntl", "pwd", "termios", "signal.SIGKILL", "signal.SIGHUP", "os.fork"}


@pytest.fixture
def windows(monkeypatch):
    """No open file can be replaced, moved or deleted."""

    def refusing(function):
        def call(*paths, **options):
            held = [os.stat(file.path) for file in psutil.Process().open_files()]  # noqa: PTH116
            for path in paths:
                try:
                    found = os.stat(path, dir_fd=options.get("dir_fd"))
                except FileNotFoundError:
                    continue
                if any(os.path.samestat(found, other) for other in held):
                    raise PermissionError(13, "Access is denied", str(path))
            return function(*paths, **options)

        return call

    for name in ("replace", "rename", "unlink", "remove"):
        monkeypatch.setattr(os, name, refusing(getattr(os, name)))
    monkeypatch.setattr(_workspace, "_WINDOWS", True)
    monkeypatch.setattr(_replacing, "_PATIENCE_SECONDS", 0.1)


def link(path, **options):
    return afdmkit.run("link", SMALL, output=path, workers=1, **options)


def names(folder):
    return sorted(entry.name for entry in folder.iterdir())


def test_windows_is_left_no_folder_by_a_run_a_failure_or_a_resume(tmp_path, windows):
    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        link(tmp_path / "a.h5", batch=5, progress=interrupt)
    assert names(tmp_path) == ["a.h5"]
    assert link(tmp_path / "a.h5", batch=5, resume=True).complete
    assert names(tmp_path) == ["a.h5"]


def test_windows_reruns_a_cell_while_its_earlier_result_is_open(tmp_path, windows):
    earlier = link(tmp_path / "a.h5")
    stream = earlier.stream("y")
    assert link(tmp_path / "a.h5", force=True, seed=1).seed == 1
    assert names(tmp_path) == ["a.h5"]
    for read in (lambda: stream[:], lambda: earlier["x"], lambda: earlier.flags):
        with pytest.raises(InputError, match=r"is closed.*later run"):
            read()


def test_windows_says_at_once_that_another_program_holds_the_file(tmp_path, windows):
    path, shares = tmp_path / "a.h5", []
    link(path).close()
    with path.open("rb"), pytest.raises(InputError, match="another program has it open"):
        link(path, force=True, progress=shares.append)
    assert (shares, names(tmp_path)) == ([], ["a.h5"])


def test_windows_loses_nothing_to_a_program_that_opens_the_file_meanwhile(tmp_path, windows):
    path, viewers = tmp_path / "a.h5", []
    link(path).close()
    with pytest.raises(RunError, match="another program has it open") as failure:
        link(path, force=True, seed=1, progress=lambda _: viewers.append(path.open("rb")))
    assert "--resume finishes it" in failure.value.__notes__[0]
    for viewer in viewers:
        viewer.close()
    assert_identical(link(path, seed=1, resume=True), link(None, seed=1))


@pytest.mark.skipif(os.name == "nt", reason="Windows replaces no open file")
def test_elsewhere_the_earlier_result_stays_readable(tmp_path):
    earlier = link(tmp_path / "a.h5")
    link(tmp_path / "a.h5", force=True, seed=1).close()
    assert_identical(earlier, link(None))


def test_a_capture_is_on_the_disk_before_it_replaces_another(tmp_path, monkeypatch):
    path, events, real_replace = tmp_path / "a.h5", [], os.replace
    link(path).close()

    def replace(source, target):
        events.extend(["replace"] * (source != target))
        real_replace(source, target)

    monkeypatch.setattr(_replacing, "sys", SimpleNamespace(platform="linux"))
    monkeypatch.setattr(os, "fsync", lambda file: events.append(os.fstat(file).st_ino))
    monkeypatch.setattr(os, "replace", replace)
    link(path, force=True).close()
    folder = [tmp_path.stat().st_ino] * (os.name != "nt")
    assert events == [path.stat().st_ino, "replace", *folder]


def test_a_write_that_fails_in_the_background_fails_the_run(tmp_path, monkeypatch):
    failures = [OSError(5, "Input/output error")]

    def fsync(_):
        if failures and threading.current_thread() is not threading.main_thread():
            raise failures.pop()

    monkeypatch.setattr(_workspace, "_FLUSH_STEP_BYTES", 1)
    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(RunError, match=r"Input/output error\. Check that disk"):
        link(tmp_path / "a.h5")


def test_macos_flushes_the_drive_too(monkeypatch):
    calls = []
    fcntl = SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda *arguments: calls.append(arguments))
    monkeypatch.setitem(sys.modules, "fcntl", fcntl)
    monkeypatch.setattr(_replacing, "sys", SimpleNamespace(platform="darwin"))
    _replacing.flush("file")
    assert calls == [("file", 51)]


@pytest.mark.long
def test_redirected_output_is_utf_8_under_cp1252(tmp_path):
    (tmp_path / "δ.toml").write_text('extends = "isac"', encoding="utf-8")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}

    def command(*arguments):
        line = [sys.executable, "-m", "afdmkit", *arguments]
        return subprocess.run(line, capture_output=True, env=environment, cwd=tmp_path)

    drawn = command("graph", "δ.toml")
    assert (drawn.returncode, drawn.stderr) == (0, b"")
    assert "estimator" in drawn.stdout.decode() and not drawn.stdout.isascii()
    assert "ε.h5" in command("info", "ε.h5").stderr.decode()


@pytest.mark.parametrize("parent_is_gone", [False, True])
def test_a_worker_on_windows_ends_with_its_parent(monkeypatch, parent_is_gone):
    events = []

    def open_process(access, inherit, pid):
        if parent_is_gone:
            raise OSError(22, "The parameter is incorrect")
        return f"{access} {pid}"

    winapi = SimpleNamespace(SYNCHRONIZE="watch", INFINITE="ever", OpenProcess=open_process)
    winapi.WaitForSingleObject = lambda *arguments: events.append(arguments)
    monkeypatch.setitem(sys.modules, "_winapi", winapi)
    monkeypatch.setattr(_pools, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(_pools, "os", SimpleNamespace(_exit=events.append))
    _pools._end_with(7)
    assert events == [("watch 7", "ever")] * (not parent_is_gone) + [1]


def test_accelerate_gets_one_thread_here_and_on_workers():
    state = [0]
    accelerate = object.__new__(_arrays._Accelerate)
    accelerate.dynlib = SimpleNamespace(
        BLASGetThreading=lambda: state[-1], BLASSetThreading=state.append
    )
    accelerate.set_num_threads(1)
    assert accelerate.num_threads == 1
    accelerate.set_num_threads(8)
    assert (state, accelerate.num_threads) == ([0, 1, 0], os.cpu_count())
    with _pools.processes(2) as pool:
        assert pool.result(pool.submit(os.getenv, "VECLIB_MAXIMUM_THREADS")) == "1"


def test_no_file_needs_posix_just_to_be_imported():
    def used_on_import(node):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            yield f"{node.value.id}.{node.attr}"
        function = isinstance(node, ast.FunctionDef)
        for child in node.decorator_list if function else ast.iter_child_nodes(node):
            yield from used_on_import(child)

    checkout = Path(__file__).parents[2]
    for folder in ("afdmkit", "plugins", "tests", "benchmarks"):
        for file in (checkout / folder).rglob("*.py"):
            assert not POSIX_ONLY & set(used_on_import(ast.parse(file.read_bytes()))), file


@pytest.mark.parametrize("length", [250, 300])
def test_a_name_that_is_too_long_is_refused_everywhere(cli, tmp_path, length):
    name = "n" * length
    link(tmp_path / "a.h5").close()
    lines = [f"run link -o {name}.h5", f"replay a.h5 -o {name}.h5", f"recover {name}.h5"]
    if length > 255:
        lines += [f"run link -o {name}/b.h5", f"info {name}.h5", f"run {name}.toml"]
        lines += [f"export a.h5 -o {name}.mat", f"plot a.h5 -o {name}.png"]
        with pytest.raises(InputError, match="cannot read"):
            Capture(tmp_path / f"{name}.h5")
    for line in lines:
        assert "error: " in cli(line, expect=2)
    for path in [f"{name}.h5", *[f"{name}/b.h5"] * (length > 255)]:
        with pytest.raises(InputError, match="Choose a shorter"):
            link(tmp_path / path)
    assert names(tmp_path) == ["a.h5"]


def test_an_existing_file_is_answered_in_the_words_of_python_too(tmp_path):
    link(tmp_path / "a.h5").close()
    with pytest.raises(InputError, match="force=True"):
        link(tmp_path / "a.h5")
