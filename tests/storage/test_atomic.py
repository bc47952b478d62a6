import os

import pytest

from jrobust._storage.atomic import check_writable, replacing


def test_the_file_appears_only_when_the_block_ends(tmp_path):
    path = tmp_path / "plot.png"
    with replacing(path) as temporary:
        assert (temporary.parent, temporary.suffix) == (tmp_path, ".png")
        temporary.write_text("new")
        assert not path.exists()
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


def test_an_interruption_keeps_the_old_file_and_leaves_no_litter(tmp_path):
    path = tmp_path / "out.csv"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_permissions_are_those_of_an_ordinary_write(tmp_path):
    plain, new, old = (tmp_path / name for name in ("plain", "new", "old"))
    plain.touch()
    old.touch(0o640)
    for path in (new, old):
        with replacing(path) as temporary:
            temporary.write_text("x")
    assert new.stat().st_mode == plain.stat().st_mode
    assert old.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_protected_file_is_refused_under_any_name(tmp_path, link):
    log, alias = tmp_path / "log.csv", tmp_path / "alias.csv"
    log.write_text("data")
    link(log, alias)
    for path, protect in [(log, [log]), (alias, [None, log]), (log, [alias]), (log, str(log))]:
        with pytest.raises(FileExistsError, match="same file"), replacing(path, protect=protect):
            pass
    assert log.read_text() == "data"


def test_folders_missing_folders_and_pipes_are_refused(tmp_path):
    with pytest.raises(IsADirectoryError):
        check_writable(tmp_path)
    with pytest.raises(FileNotFoundError, match="no folder"):
        check_writable(tmp_path / "absent" / "out.csv")
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="pipe"):
        check_writable(tmp_path / "pipe")
