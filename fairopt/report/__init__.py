"""Results for people: plain text, plots, and one self-contained HTML page."""
