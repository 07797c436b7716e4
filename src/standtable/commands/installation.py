"""Where the Snakefile and its folders are: inside the wheel, or at the top of a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]

WORKFLOW_ROOT = _PACKAGE / "_workflow" if (_PACKAGE / "_workflow").is_dir() else _PACKAGE.parents[1]
SNAKEFILE = WORKFLOW_ROOT / "Snakefile"
EXAMPLE_STUDY = WORKFLOW_ROOT / "config" / "config.yaml"
