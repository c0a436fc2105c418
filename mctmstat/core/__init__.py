"""What every part uses: errors, limits, encoded rows, the table of parameters, and the normal and t laws."""
