"""From formula text to numeric columns. Only this part uses formulaic."""
