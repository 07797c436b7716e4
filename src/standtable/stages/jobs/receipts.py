"""What a finished job read and made, and with which settings.

Snakemake's own memory stays in its working directory, which a copy of the results leaves behind,
and which differs between plain `snakemake` and `standtable run`. So reruns rest on these.
"""

from dataclasses import asdict, dataclass, field
from pathlib import Path

from standtable.files.atomic import read_json, write_json
from standtable.files.layout import Layout

_NAME = "receipt.json"


@dataclass(frozen=True)
class Receipt:
    """Paths start from the output folder."""

    stage: str
    settings: str
    log: str
    inputs: list[str]
    outputs: list[str]
    warnings: list[str]
    by_products: list[str] = field(default_factory=list)
    """Results that its rule could not name beforehand, such as figures."""


def receipt_path(settings: Path) -> Path:
    return settings.with_name(_NAME)


def read_receipt(path: Path) -> Receipt | None:
    return Receipt(**read_json(path)) if path.exists() else None


def write_receipt(path: Path, receipt: Receipt) -> None:
    write_json(path, asdict(receipt))


def all_receipts(layout: Layout) -> dict[Path, Receipt]:
    return {path: Receipt(**read_json(path)) for path in sorted(layout.jobs.rglob(_NAME))}
