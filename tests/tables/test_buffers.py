import gzip
import sys

import pandas as pd
import pytest

import fairopt as fo
from fairopt.tables.decoding import arrow_copy


@pytest.mark.parametrize("data", [b"", b"a,b\n1,2\n"])
def test_arrows_copy_holds_no_python_object(data):
    references = sys.getrefcount(data)
    buffer = arrow_copy(data)
    assert sys.getrefcount(data) == references
    assert buffer.to_pybytes() == data


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_a_compressed_file_is_read_from_the_copy(tmp_path, kind):
    frame = pd.DataFrame({"x": [0.0, 1, 2, 3] * 2, "g": list("aaaabbbb")})
    frame["y"] = 2 * frame.x + (frame.g == "b")
    plain, packed = tmp_path / f"t.{kind}", tmp_path / f"t.{kind}.gz"
    getattr(frame, f"to_{kind}")(plain)
    packed.write_bytes(gzip.compress(plain.read_bytes()))
    solution = fo.FairRegression(fo.read(packed, target="y", groups=["g"])).solve()
    assert solution.value == pytest.approx(0.25)
