"""A QGIS project of the maps, the stands and the plots."""

from standtable.products.qgis.project import write_project

__all__ = ["write_project"]
