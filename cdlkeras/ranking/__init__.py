"""The ranker: a weighted sum of features, with weights that follow the query."""
