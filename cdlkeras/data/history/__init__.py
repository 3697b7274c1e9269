"""Who did what and when, and how later facts are merged with earlier ones."""
