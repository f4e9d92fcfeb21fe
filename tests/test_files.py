import csv
import functools

import numpy as np
import pytest

from hgqga import files


@pytest.mark.parametrize("length", [1, 8, 30])
def test_columns_are_written_as_the_csv_module_writes_rows(tmp_path, length):
    write_csv = functools.partial(files.write_csv, rows_at_once=4)
    odd = np.array([0.0, -0.0, np.nan, np.inf, -np.inf, 5e-324, 1e16, 1e-5, 0.1, 0.1, 3.0])
    count = np.ma.masked_less(np.arange(len(odd)), 2)
    bits = np.array([b"", *[b"1" * length, b"0"] * 5])
    plain = [[value] * len(odd) for value in ('=f, "g"', None, 2**70, [0.1, -2.0])]
    header = ["=a", 'b,"c"', *"defgh"]
    write_csv(tmp_path / "columns", dict(zip(header, [odd, count, bits, *plain], strict=True)))
    with (tmp_path / "rows").open("w", newline="") as file:
        rows = zip(odd.tolist(), count.tolist(), bits.astype(str).tolist(), strict=True)
        rest = ['\'=f, "g"', None, 2**70, [0.1, -2.0]]
        csv.writer(file).writerows([["'=a", *header[1:]], *([*row, *rest] for row in rows)])
    assert (tmp_path / "columns").read_bytes() == (tmp_path / "rows").read_bytes()
    write_csv(tmp_path / "arrays", {"a": odd, "b": count, "c": bits})
    write_csv(tmp_path / "mixed", {"a": odd.tolist(), "b": count, "c": bits})
    assert (tmp_path / "arrays").read_bytes() == (tmp_path / "mixed").read_bytes()
