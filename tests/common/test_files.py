import stat

import pytest

from astroduty.common.files import replacing, write_text


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("kept", [0o600, 0o664, 0o444])
def test_overwriting_keeps_the_mode(write, kept):
    path = write("old")
    path.chmod(kept)
    with replacing(path) as draft:
        draft.write_text("new")
        assert mode(draft) == 0o600
    assert (path.read_text(), mode(path)) == ("new", kept)


def test_a_new_file_gets_the_usual_mode(write, tmp_path):
    write_text(tmp_path / "new.csv", "new")
    assert mode(tmp_path / "new.csv") == mode(write("plain"))
