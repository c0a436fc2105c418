"""From the caller's formulas, options and data to a design and its rows. Bad input is refused here."""
