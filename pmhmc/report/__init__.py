"""Tables, figures and the HTML report. Everything here reads the cube and nothing else."""
