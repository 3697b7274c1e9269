"""From what users did, in any order and however often it is told, to how each pair stands."""
