"""Single slices against a finished fit: fitting new ones, and scoring them."""
