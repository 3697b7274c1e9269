"""From a request to its list: query, candidates, scores, reranking. `lists` has the whole."""
