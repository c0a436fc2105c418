"""A fit as a record: how it is made, and what follows from it."""
