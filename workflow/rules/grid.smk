# The cell store and the cube must outlive a rerun, so stamps stand for them as outputs.


rule sample:
    """Run the cells and reference posteriors that the store lacks."""
    output:
        FOLDER.stamp(RUN.id, "sample"),
    log:
        FOLDER.logs / "sample.log",
    localrule: True
    conda:
        ENVIRONMENT
    threads: workflow.cores
    params:
        python=PYTHON,
        step=RUN.step("sample"),
    shell:
        "{params.python} {params.step:q} --cores {threads} --log {log:q}"


rule cube:
    """Gather the cells into cube.zarr."""
    input:
        rules.sample.output,
    output:
        FOLDER.stamp(RUN.id, "cube"),
    log:
        FOLDER.logs / "cube.log",
    localrule: True
    conda:
        ENVIRONMENT
    params:
        python=PYTHON,
        step=RUN.step("cube"),
    shell:
        "{params.python} {params.step:q} --log {log:q}"
