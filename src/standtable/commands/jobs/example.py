"""Makes the example's input files."""

from standtable.commands.jobs.job import Job
from standtable.simulation.example import write_example


def simulate(job: Job) -> None:
    write_example(job.layout.root / "example", job.study.seed)
