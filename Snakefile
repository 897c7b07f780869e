"""config -> cells on a Dask cluster -> cube -> tables, figures and report. See docs/config.md."""

from pmhmc.cli.workflow import Run

RUN = Run.of_snakemake(workflow)
FOLDER = RUN.folder
ENVIRONMENT = f"{workflow.basedir}/environment.yml"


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
