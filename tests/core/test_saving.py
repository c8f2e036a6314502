import errno

import pytest

from unfold_irs.core.saving import atomically, require_format


@pytest.mark.parametrize("supported", [2, range(1, 3)])
def test_every_version_up_to_the_newest_is_read(supported):
    assert [require_format("f", "run", found, supported) for found in (1, "1", "2")] == [1, 1, 2]
    with pytest.raises(ValueError, match=r"f: run format version 3.*1 to 2; upgrade"):
        require_format("f", "run", 3, supported)
    for found in (0, "x", 1.5, None):
        with pytest.raises(ValueError, match="format version"):
            require_format("f", "run", found, supported)


@pytest.mark.parametrize("error", [OSError(errno.ENOSPC, "disk full"), OSError("disk full")])
def test_a_failed_write_names_its_file_and_keeps_the_old_one(tmp_path, error):
    path = tmp_path / "rates.csv"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full") as caught, atomically(path) as temporary:
        temporary.write_text("half")
        raise error
    assert str(path) in str(caught.value) and caught.value.errno == error.errno
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


@pytest.mark.parametrize("name", ["file/rates.csv", "folder"])
def test_a_path_that_cannot_be_a_file_is_named(tmp_path, name):
    (tmp_path / "file").touch()
    (tmp_path / "folder").mkdir()
    with pytest.raises(OSError) as caught, atomically(tmp_path / name) as temporary:
        temporary.touch()
    assert caught.value.filename == str(tmp_path / name) and "partial" not in str(caught.value)
