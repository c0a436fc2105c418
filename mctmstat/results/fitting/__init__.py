"""From a design and its rows to the record of a fit, and from that to bootstrap refits."""
