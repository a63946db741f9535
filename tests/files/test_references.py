import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxar._files.formats.xlsx.references import Immovable, Insertion, copied

# Row 5 becomes row 6, and row 9 becomes row 12.
INSERTION = Insertion("data", ["first", "data", "last", "sum"], [3, 7, 7])


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("data!B3+data!B4+B9", "data!B3+data!B5+B9"),
        ("SUM(data!$B$2:$C9,DATA!b5,'data'!B$9)", "SUM(data!$B$2:$C12,DATA!b6,'data'!B$12)"),
        ("SUM(data!B5:data!B9,'data'!B5:'data'!B9)", "SUM(data!B6:data!B12,'data'!B6:'data'!B12)"),
        ("SUM(data!B5:INDEX(data!B:B,COUNT(data!A5:A9)))", "SUM(data!B6:INDEX(data!B:B,COUNT(data!A6:A12)))"),
        ("SUM(INDEX(data!B:B,A9):data!B9,Start:data!B9)", "SUM(INDEX(data!B:B,A9):data!B12,Start:data!B12)"),
        ("SUM(data!5:9 data!$5:$9)", "SUM(data!6:12 data!$6:$12)"),
        ("SUM(data!B5#)+@data!B9+data!B9%", "SUM(data!B6#)+@data!B12+data!B12%"),
        ("IFERROR(#SPILL!,#N/A)&#DIV/0!&data!B9", "IFERROR(#SPILL!,#N/A)&#DIV/0!&data!B12"),
        ('"it\'s ""data!B9"""&\n data!B9', '"it\'s ""data!B9"""&\n data!B12'),
        ("SUM(data!B5:B1048576,data!B1048575)", "SUM(data!B6:B1048576,data!B1048576)"),
        ("SUM(first:last!B2,last:sum!B9,data:data!B9)", "SUM(first:last!B2,last:sum!B9,data:data!B12)"),
        ("OFFSET(data!$B$5,1,0,COUNT(data!B:B))", "OFFSET(data!$B$6,1,0,COUNT(data!B:B))"),
        ("INDEX(data!B5:B9,1)+INDEX(data!A9:F9,5)", "INDEX(data!B6:B12,1)+INDEX(data!A12:F12,5)"),
    ],
)
def test_references_follow_in_every_spelling(before, after):
    assert INSERTION.formula(before, "sum") == after


@pytest.mark.parametrize(
    "formula",
    [
        "LOG10(9)+ATAN2(9,9)+1E9+1.5E+9+{9,9;9,9}",
        "Q9_total+my.B9+ZZZ9+XFE9+B9999999+größeB9+data!total9",
        "Table9[B9]+Table9[[#This Row],[B9]:[it'[s'] B9]]",
        "[1]data!B9+'[old.xlsx]data'!B9+[1]first:last!B9",
        "metadata!B9+'my data'!B9+'data''s'!B9+'B9'!B9+#REF!B9+data!#REF!",
        'INDIRECT("B2")&INDIRECT("sum!B9")&INDIRECT("sum!B"&A1)&"INDIRECT(B9)"',
    ],
)
def test_what_only_looks_like_a_reference_stays(formula):
    assert INSERTION.formula(formula, "data") == formula


@pytest.mark.parametrize("title", ["it's 9.00", "ข้อมูล", "Q1", "a!b", 'a"b', "2024"])
def test_sheets_of_any_name(title):
    quoted = "'" + title.replace("'", "''") + "'"
    assert Insertion(title, [title], [3]).formula(f"{quoted}!B2:{quoted}!B9", None) == f"{quoted}!B2:{quoted}!B10"


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("SUM(first:last!B9)", "several sheets"),
        ("SUM('data:sum'!B2:B9)", "several sheets"),
        ('INDIRECT("data!B9")', "INDIRECT"),
        ('indirect("data!B"&A1)', "INDIRECT"),
        ('INDIRECT("data!R9C2",FALSE)', "INDIRECT"),
        ("INDIRECT(A1)", "INDIRECT"),
        ('INDIRECT("\'"&A1&"\'!B9")', "INDIRECT"),
        ("OFFSET(data!B1,8,0)", "OFFSET"),
        ("SUM(OFFSET(data!B2,0,0,8,1))", "OFFSET"),
        ("INDEX(data!B:B,9)", "INDEX"),
    ],
)
def test_what_cannot_follow_is_refused(formula, cause):
    with pytest.raises(Immovable, match=cause):
        INSERTION.formula(formula, "sum")


def test_a_copy_moves_only_what_has_no_dollar():
    assert copied('SUM(B2:$B2,a!Z$2:a!$Z$2,B:$B,2:$2)&"B2"', 3, 1) == 'SUM(C5:$B5,a!AA$2:a!$Z$2,C:$B,5:$2)&"B2"'


@given(st.lists(st.integers(1, 20)).map(sorted), st.integers(1, 20))
def test_a_reference_finds_its_row_again(after, row):
    rows = [own for old in range(1, 21) for own in (old, *[None] * after.count(old))]
    assert Insertion("a", ["a"], after).formula(f"C{row}", "a") == f"C{rows.index(row) + 1}"
