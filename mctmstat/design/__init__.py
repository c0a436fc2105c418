"""Tables in, arrays out: formulas, options and the checks on data. Only this layer uses formulaic."""
