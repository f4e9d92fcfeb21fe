import math

import numpy as np
import pytest

from hgqga.problems import table
from hgqga.problems.space import Space

SPACE = Space.of([(0, 2000), (0, 8)], names=["radius", "Größe"])


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", space=SPACE):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return np.column_stack(table.read_evaluations(tmp_path / "t.csv", space)[:2])

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "radius,Größe,fun\n2.5,1,-1250.5\n1.125,3,\n",
        "RADIUS ; größe;Cost\r\n2,5;1;-1.250,5\r\n1,125;3;#DIV/0!\r\n;;\r\n",
        'radius,Größe,"price, in $"\n"2,5",1,"-1250,5"\n"1,125",3\n',
        "My radius, Größe\n\nid\tnotes\tarea\tGröße\tradius\n"
        "1\tok\t-1,250.5\t1\t2.5\n\n2\t\tNaN\t3\t1.125",
        "sep=;\r;seconds;value;radius;Größe\r0;9;-1,2505E+03;2,5;1\r# a remark\r1;9;;1,125;3\r",
        "radius   Größe  y\n 2.5  1  -1250.5\n 1.125  3  nan\n",
    ],
)
def test_every_spelling_gives_the_clean_files_numbers(read, text, encoding):
    assert np.array_equal(
        read(text, encoding), [[2.5, 1, -1250.5], [1.125, 3, math.nan]], equal_nan=True
    )


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("radius;Größe;fun\n1,250;1;2", "row 2, column radius: 1,250 may be 1.25 or 1250"),
        ("radius;Größe;fun\n1.250;1;2,5", "row 2, column radius: 1.250 may be"),
        ("radius,Größe,fun\n1,1,2\n2,5,1,7", "row 3 has more cells"),
        ("radius,Größe,fun\n\n1,1,12%", "row 3, column fun: '12%' is not a number"),
        ("radius,Größe,fun\n1,1,1_0", "not a number"),
        ("radius,Größe,fun\n1,,2", "row 2 has no Größe"),
        ("radius,size,fun\n1,1,2", r"found none for \['Größe'\]"),
        ("radius,Größe\n1,1", "found none for the value"),
        ("radius,Größe,trial\n1,1,1", "which of"),
        ("radius,Größe,mass,area\n1,1,2,3", r"which of \['mass', 'area'\] is the value"),
        ("radius,Größe,radius,fun\n1,1,1,2", "column of radius is ambiguous"),
        ('radius,Größe,fun,notes\n1,1,2,"oh\n2,2,3,\n3,3,4,\n', "never closed"),
        ("PK\x03\x04", "workbook"),
        ("\n" * 1_000_001, "lines must be at most 1,000,000"),
        ("," * 2_000_000, "line must be at most"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_unclear_is_refused_with_its_row(read, text, said):
    with pytest.raises(ValueError, match=said):
        read(text)


def test_an_endless_file_is_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(10**10)
    with pytest.raises(ValueError, match="at most 64 MiB"):
        table.read_evaluations(tmp_path / "big.csv", SPACE)


def test_our_own_history_whatever_the_variables_names(cli, tmp_path):
    (tmp_path / "p.yaml").write_text("function: math:fsum\nvariables: {fun: [0, 1], '=a': [1, 2]}")
    first = cli("problem=p.yaml", "runs=2", "seed=1")
    prior = f"prior={first.folder / 'history.csv'}"
    second = cli("problem=p.yaml", "algorithm=adaptive", prior, "target=9")
    assert (second.json()["x"], second.json()["nfev"]) == (first.json()["x"], 0)
    assert "hgqga cannot use prior" in cli("problem=p.yaml", prior, status=1).err
