rule tables:
    """Reduce the cube over seeds: ESS, acceptance, error, cost and the performance profile."""
    input:
        rules.cube.output,
    output:
        [
            FOLDER.tables / f"{table}.{suffix}"
            for table in ("ess", "acceptance", "error_vs_n", "cost", "accuracy", "profile")
            for suffix in ("csv", "md", "tex")
        ],
    log:
        FOLDER.logs / "tables.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        python=PYTHON,
        step=RUN.step("tables"),
    shell:
        "{params.python} {params.step:q} --log {log:q}"


rule figures:
    """Draw the comparisons and traces."""
    input:
        rules.cube.output,
    output:
        directory(FOLDER.figures),
    log:
        FOLDER.logs / "figures.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        python=PYTHON,
        step=RUN.step("figures"),
    shell:
        "{params.python} {params.step:q} --log {log:q}"


rule report:
    """Put verdicts, tables and figures on one self-contained page."""
    input:
        rules.cube.output,
        rules.figures.output,
        FOLDER.studies if RUN.manifest.studies else [],
    output:
        FOLDER.report,
    log:
        FOLDER.logs / "report.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        python=PYTHON,
        step=RUN.step("report"),
    shell:
        "{params.python} {params.step:q} --log {log:q}"
