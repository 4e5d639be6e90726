import tracemalloc

import pytest

from plantloop import InputError
from plantloop.core.files import read_text


def test_a_small_file_takes_little_memory_however_high_the_limit(tmp_path):
    (path := tmp_path / "log.csv").write_text("time,heater\n")
    tracemalloc.start()
    try:
        assert read_text(path, 100_000_000) == "time,heater\n"
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("size", [1, 65_536, 200_000])
def test_the_limit_holds_to_the_byte(tmp_path, size):
    (path := tmp_path / "log.csv").write_text("x" * size)
    assert len(read_text(path, size)) == size
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(path, size - 1)
