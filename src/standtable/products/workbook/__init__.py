"""The Excel workbook of the stands."""

from standtable.products.workbook.book import write_workbook

__all__ = ["write_workbook"]
