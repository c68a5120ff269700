"""Files are written whole or not at all, and streams are written through."""

import os
import stat
import threading
from pathlib import Path

import pytest

import fairopt as fo
from fairopt.data.atomic import replacing

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and /dev/fd")


def write(path, content=b"new"):
    with replacing(path) as file:
        file.write(content)


@pytest.fixture
def target(tmp_path):
    path = tmp_path / "model.json"
    path.write_bytes(b"old")
    return path


def test_an_interrupted_write_leaves_the_old_file_alone(target):
    with pytest.raises(KeyboardInterrupt), replacing(target) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert target.read_bytes() == b"old" and list(target.parent.iterdir()) == [target]


def test_the_longest_name_works_and_a_longer_one_is_refused(tmp_path):
    longest = tmp_path / ("é" * 127)
    write(longest)
    assert longest.read_bytes() == b"new"
    with pytest.raises(fo.InputError, match="Cannot write"):
        write(tmp_path / ("x" * 300))
    assert list(tmp_path.iterdir()) == [longest]


def test_a_read_only_target_under_the_rules_of_windows(target, monkeypatch):
    def unless_read_only(action):
        def guarded(*paths):
            if not paths[-1].stat().st_mode & stat.S_IWUSR:
                raise PermissionError(13, "Access is denied")
            return action(*paths)

        return guarded

    monkeypatch.setattr(Path, "replace", unless_read_only(Path.replace))
    monkeypatch.setattr(Path, "unlink", unless_read_only(Path.unlink))
    target.chmod(stat.S_IRUSR)
    with pytest.raises(fo.InputError, match="Access is denied"):
        write(target)
    assert target.read_bytes() == b"old" and list(target.parent.iterdir()) == [target]


@posix_only
def test_a_link_and_the_permissions_are_kept(target):
    link = target.with_name("link")
    link.symlink_to(target.name)
    target.chmod(0o600)
    write(link)
    assert link.is_symlink() and target.read_bytes() == b"new"
    assert stat.S_IMODE(target.stat().st_mode) == 0o600


@posix_only
def test_a_redirected_stream_keeps_what_comes_before_and_after(capfd):
    os.write(1, b"before ")
    write("/dev/stdout")
    os.write(1, b" after")
    assert capfd.readouterr().out == "before new after"


@posix_only
def test_pipes(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    writer = threading.Thread(target=write, args=[tmp_path / "pipe"])
    writer.start()
    assert (tmp_path / "pipe").read_bytes() == b"new"
    writer.join()
    reading, writing = os.pipe()
    os.close(reading)
    with pytest.raises(BrokenPipeError):
        write(f"/dev/fd/{writing}")
    os.close(writing)
