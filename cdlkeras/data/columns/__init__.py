"""From a table to likes and items: which column means what."""
