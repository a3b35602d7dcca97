"""Tables with a row for each step. These modules import pandas. See docs/tables.md."""
