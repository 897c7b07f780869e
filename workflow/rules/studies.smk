# The studies' tasks run in the rule `sample`, on the same cluster as the cells.


rule study_store:
    """Gather the convergence studies into studies.zarr."""
    input:
        rules.sample.output,
    output:
        FOLDER.stamp(RUN.id, "study_store"),
    log:
        FOLDER.logs / "study_store.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        python=PYTHON,
        step=RUN.step("study_store"),
    shell:
        "{params.python} {params.step:q} --log {log:q}"


rule studies:
    """Fit and draw the studies against their theory."""
    input:
        rules.study_store.output,
    output:
        directory(FOLDER.studies),
    log:
        FOLDER.logs / "studies.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        python=PYTHON,
        step=RUN.step("studies"),
    shell:
        "{params.python} {params.step:q} --log {log:q}"
