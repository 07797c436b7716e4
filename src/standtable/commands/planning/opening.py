"""From Snakemake's command line to a checked plan."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from standtable.commands.planning.plan import Plan
from standtable.study.errors import InputError
from standtable.study.loading import load_study


@contextmanager
def stopping_on_faults() -> Iterator[None]:
    """While Snakemake parses, only an exit shows a message without a traceback."""
    try:
        yield
    except InputError as error:
        sys.exit(str(error))


def open_plan(workflow: Any, config: Mapping[str, Any], example: Path) -> Plan:
    """Read the study named by `config["study"]` or `--configfile`, or else the example.

    The file is read again because Snakemake's parser turns the species `NO` into false.
    """
    out = Path(str(config.get("out", "results")))
    path = config.get("study") or [example, *workflow.overwrite_configfiles][-1]
    return Plan(load_study(path, out=out), out)
