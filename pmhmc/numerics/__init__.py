"""Vector arithmetic, random numbers and the glue between Python and compiled code."""
