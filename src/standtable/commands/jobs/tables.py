"""The jobs of the target `tables`."""

import logging

from standtable.commands.jobs.job import Job
from standtable.files.netcdf import read_dataset, write_dataset
from standtable.files.output_tables import write_table
from standtable.inventory.summaries import observed_table
from standtable.inventory.tally import tally
from standtable.study.errors import Findings


def tally_stems(job: Job) -> None:
    findings = Findings()
    inventory = tally(job.study, findings)
    for line in findings.facts + findings.warnings:
        logging.getLogger(__name__).info(line)
    write_dataset(job.layout.inventory, inventory)


def write_observed(job: Job) -> None:
    units = job.study.units
    table = observed_table(read_dataset(job.layout.inventory), units)
    write_table(job.layout.observed, table, units=units)
