"""Statistics, tables, figures and the page, from saved results alone."""
