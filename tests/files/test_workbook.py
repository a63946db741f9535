import datetime as dt
import re
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from openpyxl.chart import LineChart, Reference
from openpyxl.comments import Comment
from openpyxl.formatting.rule import FormulaRule
from openpyxl.styles import Font
from openpyxl.utils.datetime import MAC_EPOCH
from openpyxl.workbook.defined_name import DefinedName
from openpyxl.worksheet.datavalidation import DataValidation
from openpyxl.worksheet.formula import ArrayFormula
from openpyxl.worksheet.hyperlink import Hyperlink
from openpyxl.worksheet.pagebreak import Break
from openpyxl.worksheet.table import Table

from jaxar._files import read_table, write_filled, write_frame

nan = np.nan
AWKWARD = 0.1 + 0.2  # needs all 17 digits
DATA, SUMMARY = "xl/worksheets/sheet1.xml", "xl/worksheets/sheet2.xml"


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_a_workbook_keeps_its_other_sheets_and_its_formulas_follow_their_rows(tmp_path):
    day = [dt.datetime(2024, 1, d) for d in range(1, 6)]
    rows = [["Sales"], [], ["date", "y", "twice"], [day[0], 1.234, "=B4*2"], [day[1], "#N/A", "=B5*2"]]
    rows += [[day[3], "4,5", "=$B$6*2"], [day[4], 5, "=B7*2"]]
    source = workbook(tmp_path / "in.xlsx", About=[["Sum", "=SUM(Data!B4:B7)+B7"]], Data=rows)
    table = read_table(source)
    assert_array_equal(table.frame["y"], [1.234, nan, nan, 4.5, 5])
    assert table.row_number("y", 3) == 6

    filled = table.frame.fillna(AWKWARD)
    write_filled(table, filled, tmp_path / "out.xlsx", extra={"lower": filled * 0})
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert book["About"]["B1"].value == "=SUM(Data!B4:B8)+B7"
    assert list(book["Data"].values)[2:] == [
        ("date", "y", "twice", "y_lower"),
        (day[0], 1.234, "=B4*2", 0),
        (day[1], AWKWARD, "=B5*2", 0),
        (day[2], AWKWARD, None, 0),
        (day[3], "4,5", "=$B$7*2", 0),
        (day[4], 5, "=B8*2", 0),
    ]


def test_sheets_and_formulas_without_results(tmp_path):
    source = workbook(tmp_path / "in.xlsx", A=[["y"], [1], [None], [3], [2]], B=[["y"], [1], ["=A2"], [3]])
    table = read_table(source)
    assert_array_equal(table.frame["y"], [1, nan, 3, 2])
    assert "--sheet" in table.notes[0]
    with pytest.raises(ValueError, match="Row 3 of column 'y' holds '=A2'"):
        read_table(source, sheet="B")
    with pytest.raises(ValueError, match="no sheet 'C'"):
        read_table(source, sheet="C")


def test_text_stays_text_in_a_workbook(read, tmp_path):
    table = read("id,t,=1+1\n007,1,5\n007,2,\n=A1,1,6\n=A1,2,7\n")
    write_filled(table, table.frame.fillna(1), tmp_path / "out.xlsx")
    page = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [(page[at].value, page[at].data_type) for at in ("C1", "A2", "A4")] == [
        ("=1+1", "s"),
        ("007", "s"),
        ("=A1", "s"),
    ]


@pytest.fixture
def book():
    """Rows 2 to 7 hold 1 to 7 January without the 4th, so the rows from 5 on move down by one."""
    book = openpyxl.Workbook()
    book.active.title = "data"
    book["data"].append(["date", "y"])
    for day, y in zip((1, 2, 3, 5, 6, 7), (3, 1, 4, 1, 5, 9), strict=True):
        book["data"].append([dt.datetime(2024, 1, day), y])
    book.create_sheet("sum")
    return book


def parts(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


@pytest.fixture
def fill(tmp_path):
    """Save a workbook, change or add parts of its XML, fill its gaps with 2.5, and open the result."""

    def fill(book, *changes, added=None, **options):
        source = tmp_path / "in.xlsx"
        book.save(source)
        texts = parts(source) | (added or {})
        for name, pattern, replacement in changes:
            texts[name], count = re.subn(pattern, replacement, texts[name])
            assert count
        with zipfile.ZipFile(source, "w") as archive:
            for name, text in texts.items():
                archive.writestr(name, text)
        table = read_table(source, **{"columns": ["y"]} | options)
        write_filled(table, table.frame.fillna(2.5), tmp_path / "out.xlsx")
        return openpyxl.load_workbook(tmp_path / "out.xlsx")

    return fill


def column(page, letter):
    return [cell.value for cell in page[letter][1:]]


def test_names_tables_and_the_page_follow(book, fill):
    page = book["data"]
    book.defined_names["last"] = DefinedName("last", attr_text="data!$B$7")
    book["sum"].defined_names["local"] = DefinedName("local", attr_text="data!$B$2:$B$7")
    book.defined_names["two_up"] = DefinedName("two_up", attr_text="data!B1048575")
    page.add_table(Table(displayName="days", ref="A1:B7"))
    page.auto_filter.ref = page.print_area = "A1:B7"
    page.row_breaks.append(Break(6))
    page.row_dimensions[6].height = 40
    page["B4"].font = Font(bold=True)
    page["B7"].comment = Comment("Checked", "")
    page["B6"].hyperlink = "other.xlsx"
    page["B6"].hyperlink.location = "data!B7"
    book["sum"]["A7"].hyperlink = Hyperlink("A7", location="data!B7")
    book["sum"].merge_cells("C5:C7")

    back = fill(book)
    page = back["data"]
    assert [back.defined_names[name].value for name in ("last", "two_up")] == ["data!$B$8", "data!B1048575"]
    assert back["sum"].defined_names["local"].value == "data!$B$2:$B$8"
    assert page.tables["days"].ref == page.tables["days"].autoFilter.ref == page.auto_filter.ref == "A1:B8"
    assert page.print_area == "'data'!$A$1:$B$8"
    assert (page.row_breaks.brk[0].id, page.row_dimensions[7].height) == (7, 40)
    assert (page["B5"].value, page["B5"].font.b, page["B8"].comment.text) == (2.5, True, "Checked")
    assert (page["B7"].hyperlink.location, back["sum"]["A7"].hyperlink.location) == ("data!B7", "data!B8")
    assert str(back["sum"].merged_cells) == "C5:C7"


def test_charts_follow(book, fill, tmp_path):
    for page in (book["data"], book["sum"], book.create_chartsheet()):
        chart = LineChart()
        chart.add_data(Reference(book["data"], 2, 2, 2, 7))
        chart.anchor = "D6"
        page.add_chart(chart)
    fill(book)
    text = "".join(text for _, text in sorted(parts(tmp_path / "out.xlsx").items()))
    assert re.findall("<f>(.*?)</f>", text) == ["'data'!$B$2:$B$8"] * 3
    assert re.findall(r"<row>(\d+)", text) == ["6", "5"]


@pytest.mark.parametrize(
    ("title", "before", "after"),
    [
        ("data", ("B2:B7", "B2>$B$7"), ("B2:B8", "B2>$B$8")),
        ("data", ("A6 B5:B7", "$B5>0"), ("A7 B6:B8", "$B6>0")),
        ("data", ("B5:B7", "B5>B4"), ("B6:B8", "B6>B5")),
        ("data", ("B1:B1048576", "B1>B1048576"), ("B1:B1048576", "B1>B1048576")),
        ("data", ("D1", "B7>0"), ("D1", "B8>0")),
        ("sum", ("A5:A7", "A5>data!B5+data!$B$7"), ("A5:A7", "A5>data!B6+data!$B$8")),
    ],
)
def test_rules_follow(book, fill, title, before, after):
    book[title].conditional_formatting.add(before[0], FormulaRule([before[1]]))
    book[title].add_data_validation(DataValidation("custom", before[1], sqref=before[0]))
    page = fill(book)[title]
    assert [(str(own.sqref), own.rules[0].formula[0]) for own in page.conditional_formatting] == [after]
    assert [(str(own.sqref), own.formula1) for own in page.data_validations.dataValidation] == [after]


def test_shared_formulas_follow_and_outlive_a_fill_of_their_first_cell(book, fill):
    for row in range(2, 8):
        book["data"][f"C{row}"] = f"=B{row}"
    book["data"]["C1"] = "z"
    first = '<c r="C2" t="e"><f t="shared" si="0" ref="C2:C7">B2/B1+$B$7</f><v>#N/A</v></c>'
    others = r'<c r="C\1"><f t="shared" si="0"/><v>\1</v></c>'
    back = fill(book, (DATA, '<c r="C2".*?</c>', first), (DATA, '<c r="C([3-7])".*?</c>', others), columns=["z"])
    formulas = [f"=B{row}/B{above}+$B$8" for row, above in [(3, 2), (4, 3), (6, 4), (7, 6), (8, 7)]]
    assert column(back["data"], "C") == [2.5, *formulas[:2], 2.5, *formulas[2:]]


def test_array_formulas_grow_with_their_source(book, fill):
    book["data"]["C2"] = ArrayFormula("C2:C7", "=B2:B7*2")
    book["sum"]["A1"] = ArrayFormula("A1:B1", "=LINEST(data!B2:B7)")
    back = fill(book)
    assert [(own.ref, own.text) for own in (back["data"]["C2"].value, back["sum"]["A1"].value)] == [
        ("C2:C8", "=B2:B8*2"),
        ("A1:B1", "=LINEST(data!B2:B8)"),
    ]


@pytest.mark.parametrize(
    ("title", "formula", "message"),
    [
        ("sum", "=SUM(data:sum!B7)", "cell C2 of sheet 'sum' refers to the same rows of several sheets"),
        ("sum", '=INDIRECT("data!B7")', "cell C2 of sheet 'sum' makes a reference from text"),
        ("sum", ArrayFormula("C2:C7", "=data!B2:B7"), "fills C2:C7 with an array"),
        ("sum", ArrayFormula("C2:H2", "=TRANSPOSE(data!B2:B7)"), "fills C2:H2 with an array"),
        ("data", ArrayFormula("C2:C5", "={1;2;3;4}"), "fills C2:C5 with an array"),
    ],
)
def test_formulas_that_cannot_follow_are_refused(book, fill, tmp_path, title, formula, message):
    book[title]["C2"] = formula
    with pytest.raises(ValueError, match=f"{message}.* write CSV"):
        fill(book)
    assert not (tmp_path / "out.xlsx").exists()
    assert fill(book, freq="rows")[title]["C2"].data_type == "f"


def test_a_rule_that_cannot_follow_is_refused(book, fill):
    book["sum"].conditional_formatting.add("A1:A6", FormulaRule(["data!B2>0"]))
    with pytest.raises(ValueError, match="conditional format of 'A1:A6' on sheet 'sum'"):
        fill(book)


def test_a_gap_in_an_array_is_refused(book, fill):
    book["data"]["B3"] = None
    with pytest.raises(ValueError, match="Row 3 of column 'y' is part of an array"):
        fill(book, (DATA, '(<c r="B2"[^>]*>)', r'\1<f t="array" ref="B2:B3">sum!A1:A2</f>'))


def test_saved_results_go_and_errors_stay(book, fill, tmp_path):
    book["sum"].append(["=1", "=2"])
    cells = '<c r="A1"><f>SUM(data!B2:B7)</f><v>23</v></c><c r="B1" t="e"><f>#SPILL!</f><v>#SPILL!</v></c>'
    back = fill(book, (SUMMARY, '<c r="A1".*</c>', cells))
    assert list(back["sum"].values) == [("=SUM(data!B2:B8)", "=#SPILL!")]
    assert list(openpyxl.load_workbook(tmp_path / "out.xlsx", data_only=True)["sum"].values) == [(None, "#SPILL!")]


def test_a_saved_result_stays_only_if_the_fills_cannot_change_it(book, fill, tmp_path):
    book["data"]["B3"] = None
    formulas = {"C2": "ROUND(B2*1.8,1)", "C3": "B3+1", "C4": "C2+$B$7", "C5": "C3+1", "C6": "ROW(B6)", "C7": "rate*B7"}
    for at, formula in formulas.items():
        book["data"][at] = f"={formula}"
    book["data"]["C1"] = "z"
    fill(book, (DATA, r"<v ?/>|<v></v>", "<v>7</v>"))
    page = openpyxl.load_workbook(tmp_path / "out.xlsx", data_only=True)["data"]
    assert column(page, "C") == [7, None, 7, None, None, None, None]


@pytest.mark.filterwarnings("ignore:.*extension is not supported")
def test_what_openpyxl_does_not_know_is_kept_and_follows(book, fill, tmp_path):
    extension = (
        '<extLst><ext xmlns:x14="urn:a" xmlns:xm="urn:b" uri="{05C60535-1F16-4fd2-B633-F4F36F0B64E0}"><x14:sparkline>'
        "<xm:f>data!B2:B7</xm:f><xm:sqref>D7</xm:sqref></x14:sparkline><x14:dataValidation><x14:formula1>"
        "<xm:f>$B$7</xm:f></x14:formula1><xm:sqref>E7</xm:sqref></x14:dataValidation></ext></extLst></worksheet>"
    )
    pivot = '<pivotCacheDefinition><worksheetSource ref="A1:B7" sheet="data" /></pivotCacheDefinition>'
    links = "".join(
        f'<Relationship Id="{kind}" Type="urn:/{kind}" Target="{kind}.xml"/>'
        for kind in ("pivotCacheDefinition", "calcChain", "vbaProject")
    )
    fill(
        book,
        (DATA, "</worksheet>", extension),
        ("xl/_rels/workbook.xml.rels", "(?=</Relationships>)", links),
        added={"xl/pivotCacheDefinition.xml": pivot, "xl/calcChain.xml": "", "xl/vbaProject.xml": "", "own": "B7"},
    )
    back = parts(tmp_path / "out.xlsx")
    assert back[DATA].endswith(extension.replace("7<", "8<"))
    assert back["xl/pivotCacheDefinition.xml"].endswith(pivot.replace("B7", "B8"))
    assert back["own"] == "B7"
    assert not re.search("calcChain|vbaProject", str(back))


@pytest.mark.parametrize(
    ("merged", "y", "left"),
    [
        ("B2:B3", [3, 2.5, 4, 2.5, 1, 5, 9], ""),
        ("B4:B5", [3, 1, 4, 2.5, 2.5, 5, 9], ""),
        ("C3:C6", [3, 1, 4, 2.5, 1, 5, 9], "C3:C7"),
        ("B6:C6", [3, 1, 4, 2.5, 1, 5, 9], "B7:C7"),
    ],
)
def test_a_merged_range_follows_unless_it_holds_a_gap(book, fill, merged, y, left):
    book["data"].merge_cells(merged)
    page = fill(book)["data"]
    assert (column(page, "B"), str(page.merged_cells)) == (y, left)


def test_nothing_is_pushed_past_the_last_row(book, fill, tmp_path):
    book["data"].row_dimensions[1_048_576].height = 40
    fill(book)
    assert "1048577" not in parts(tmp_path / "out.xlsx")[DATA]
    book["data"]["A1048576"] = "The end"
    with pytest.raises(ValueError, match="cannot hold 1,048,577 rows"):
        fill(book)


@pytest.mark.parametrize("setting", [{}, {"epoch": MAC_EPOCH}, {"iso_dates": True}])
def test_new_dates_are_stored_like_the_others(book, fill, setting):
    for name, value in setting.items():
        setattr(book, name, value)
    assert column(fill(book)["data"], "A") == [dt.datetime(2024, 1, day) for day in range(1, 8)]


def test_new_ids_and_clock_times_keep_their_types(book, fill):
    book["sum"].append(["id", "time", "y"])
    for name, hour, y in [("007", 1, 3), (8, 1, 1), (8, 2, 4), ("007", 3, 1), (8, 3, 5)]:
        book["sum"].append([name, dt.time(hour), y])
    assert list(fill(book, sheet="sum", id="id")["sum"].values)[4] == ("007", dt.time(2), 2.5)


def test_xml_with_prefixes_and_without_addresses(book, fill):
    changes = [(' r="\\w+"', ""), ("<(/?)(?=\\w)", r"<\1x:"), ("xmlns=", "xmlns:x=")]
    assert column(fill(book, *[(DATA, *change) for change in changes])["data"], "B") == [3, 1, 4, 2.5, 1, 5, 9]


def test_values_that_a_spreadsheet_would_change_become_text(tmp_path):
    kept = [10**15 - 1, True, Decimal("1.25"), dt.datetime(9999, 12, 31, 1), dt.time(1), dt.timedelta(days=2)]
    texts = [-(10**18) - 1, np.uint64(2**64 - 1), Decimal("0.1234567890123456789"), np.inf, dt.date(1899, 1, 1)]
    texts += [pd.Timestamp("2024-01-01 00:00:00.000000001"), dt.time(0, 0, 0, 1), pd.Timedelta(-1, "s")]
    write_frame(pd.DataFrame({"a": kept + texts}, dtype=object), tmp_path / "out.xlsx")
    assert column(openpyxl.load_workbook(tmp_path / "out.xlsx").active, "A") == kept + list(map(str, texts))


@pytest.mark.parametrize("text", ["a\0b", "a" * 32_768], ids=["control", "long"])
def test_text_that_a_cell_cannot_hold_is_refused(tmp_path, text):
    with pytest.raises(ValueError, match="for cell A2"):
        write_frame(pd.DataFrame({"a": [text]}), tmp_path / "out.xlsx")
