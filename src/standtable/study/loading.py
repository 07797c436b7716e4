"""Reading a study file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from standtable.study.errors import InputError
from standtable.study.schema import Study


def load_study(
    path: str | Path, *, out: str | Path = "results", overrides: Mapping[str, Any] | None = None
) -> Study:
    """Read and validate a study file. A simulated study's inputs lie in `example` under `out`."""
    path = Path(path).absolute()
    data = yaml.load(path.read_text(), Loader=yaml.BaseLoader) | dict(overrides or {})
    folder = Path(out).absolute() / "example" if data.get("simulated") == "true" else path.parent
    try:
        return Study.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        raise InputError(f"{path.name}: {error}") from None
