"""What a problem is made of: losses with their links, penalties, objectives, its specification."""
