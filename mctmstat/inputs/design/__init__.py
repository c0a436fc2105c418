"""From formulas, options and a first pass over the rows to a design. Bad input is refused here."""
