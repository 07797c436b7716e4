"""Carrying a job's fault to the last line of the screen, past Snakemake's own messages."""

import atexit
import secrets
import shutil
import sys

from standtable.files.atomic import write_text
from standtable.files.layout import Layout


def record_fault(layout: Layout, message: str) -> None:
    try:
        write_text(layout.work / "faults" / f"{secrets.token_hex(6)}.txt", message)
    except OSError:
        print(message, file=sys.stderr)


def forget_faults(layout: Layout) -> None:
    shutil.rmtree(layout.work / "faults", ignore_errors=True)


def recorded_faults(layout: Layout) -> str:
    files = sorted((layout.work / "faults").glob("[!.]*.txt"), key=lambda p: p.stat().st_mtime)
    return "\n".join(dict.fromkeys(file.read_text(encoding="utf-8") for file in files))


def tell_faults_at_exit(layout: Layout) -> None:
    if message := recorded_faults(layout):
        atexit.register(print, f"\n{message}", file=sys.stderr)
