"""From a table as someone saved it to the arrays that a model needs."""

from pmhmc.data.choice import ChoiceDesign, build_choice_design
from pmhmc.data.design import (
    FormulaDesign,
    build_design,
    formula_columns,
    formula_words,
    linear_design,
)
from pmhmc.data.limits import MOST_LATENT_DIMENSIONS
from pmhmc.data.parts import Grouping, Linear, Response
from pmhmc.data.reading import read_table
from pmhmc.data.table import Table

__all__ = [
    "MOST_LATENT_DIMENSIONS",
    "ChoiceDesign",
    "FormulaDesign",
    "Grouping",
    "Linear",
    "Response",
    "Table",
    "build_choice_design",
    "build_design",
    "formula_columns",
    "formula_words",
    "linear_design",
    "read_table",
]
