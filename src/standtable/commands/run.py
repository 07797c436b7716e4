"""`standtable run` and `standtable predict`: the workflow, from any folder."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from standtable.commands.display import logger_arguments, showing_progress
from standtable.commands.installation import SNAKEFILE, WORKFLOW_ROOT
from standtable.files.layout import Layout
from standtable.stages import STAGES
from standtable.stages.jobs import faults
from standtable.study.errors import InputError

# These ask Snakemake a question, so its answer is what the user wants to see.
_QUESTIONS = re.compile(
    r"-[a-z]*n[a-z]*$|-[hlSD]$|--(dry-?run|help|lint|list|summary|detailed|\w*graph|dag|version)"
)


def run_workflow(
    study: Path,
    out: Path,
    targets: Sequence[str],
    *,
    cores: int | None = None,
    slurm: bool = False,
    fit: Path | None = None,
    extra: Sequence[str] = (),
) -> int:
    """Snakemake runs in this process, so that whatever ends one ends both. Returns the status."""
    layout = Layout(out.absolute())
    paths = {"study": study.absolute(), "out": "."} | ({"fit": fit.absolute()} if fit else {})
    config = [f"{key}={json.dumps(str(path), ensure_ascii=False)}" for key, path in paths.items()]
    arguments = ["--snakefile", str(SNAKEFILE), "--directory", str(layout.root)]
    arguments += ["--workflow-profile", str(WORKFLOW_ROOT / "profiles/default")]
    if slurm:
        arguments += ["--profile", str(WORKFLOW_ROOT / "profiles/slurm")]
    if cores or not slurm:
        arguments += ["--cores", str(cores or "all")]
    # A second --config would replace the first, so ours join the user's.
    at = next((i for i, word in enumerate(extra) if word in ("--config", "-C")), len(extra))
    arguments += [*targets, *extra[:at], "--config", *config, *extra[at + 1 :]]
    if any(_QUESTIONS.match(word) for word in extra):
        return _snakemake(arguments)

    log = layout.log("snakemake")
    try:
        with showing_progress(layout, log):
            status = _snakemake([*logger_arguments(), *arguments])
    except KeyboardInterrupt:
        status = 130
    if status:
        raise InputError(faults.take_faults(layout) or faults.full_disk(layout) or _last_words(log))
    print("Done.")
    for stage in STAGES:
        if (layout.root / stage.result).exists():
            print(f"  {stage.name.title() + ':':<12}{layout.root / stage.result}")
    return 0


def _snakemake(arguments: list[str]) -> int:
    from snakemake.cli import main

    try:
        main(arguments)
    except SystemExit as ending:
        if isinstance(ending.code, str):
            raise InputError(ending.code) from None
        return ending.code or 0
    return 0


def _last_words(log: Path) -> str:
    """For an ending that no job explained: an interruption, a kill, or Snakemake's own error."""
    lines = log.read_text(errors="replace").splitlines()[-12:]
    return "\n".join(
        [
            *lines,
            f"The run stopped early; {log} has the details. The same command carries on from here.",
        ]
    )
