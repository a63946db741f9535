"""Edit the XML of a workbook in place.

openpyxl rebuilds a workbook from what it understands. That drops shapes, sparklines, newer rules and much of each
chart, and it moves no reference when rows are inserted.
"""
