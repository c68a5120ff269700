"""A footer that the user names may have any width. The rows above it may not."""

import pytest

import fairopt as fo
from fairopt.tables import delimited

ROWS = "g,x,z,y\n" + "".join(f"{'ab'[i % 2]},{i % 7},{i % 5},{i % 3}\n" for i in range(60))


@pytest.mark.parametrize("stretch", [40, delimited.STRETCH])
@pytest.mark.parametrize("footer", ["Source: survey, 2020\n", "By A, B, C, D, E, and F\n"])
def test_only_the_footer_may_have_another_width(tmp_path, monkeypatch, footer, stretch):
    monkeypatch.setattr(delimited, "STRETCH", stretch)
    path = tmp_path / "rows.csv"
    path.write_text(ROWS + footer + "\n" + footer)
    assert fo.read(path, target="y", groups=["g"], skip_footer=2).n_rows == 60
    for too_few in 0, 1:
        with pytest.raises(fo.InputError, match="row 62 has"):
            fo.read(path, target="y", groups=["g"], skip_footer=too_few)
