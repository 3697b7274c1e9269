"""From text to words: cleaning, splitting and stop words."""
