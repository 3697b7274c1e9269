"""Items' numbers, dates, categories and pictures: their cells, and what an encoder reads."""
