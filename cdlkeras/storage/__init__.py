"""The `.keras` file's layout and versions, and atomic writes."""
