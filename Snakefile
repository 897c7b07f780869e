"""config -> cells on a Dask cluster -> cube -> tables, figures and report. See docs/config.md."""

from pmhmc.cli.snakefile import python_command
from pmhmc.cli.workflow import Run
from pmhmc.grid.config.shipped import SHIPPED

RUN = Run.of_snakemake(workflow, config)
FOLDER = RUN.folder
ENVIRONMENT = str(SHIPPED / "environment.yml")
PYTHON = python_command(workflow)


include: "workflow/rules/grid.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/studies.smk"


rule all:
    default_target: True
    input:
        rules.sample.output,
        rules.cube.output,
        rules.tables.output,
        rules.report.output,
        rules.studies.output if RUN.manifest.studies else [],


onstart:
    RUN.on_start()


onsuccess:
    RUN.on_success()


onerror:
    RUN.on_error()
