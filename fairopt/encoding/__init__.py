"""From the cells of a table to features: roles, column types, levels and missing values."""
