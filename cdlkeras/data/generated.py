"""A generated catalogue of how-to books and their readers, for the demo, examples and tests."""

import numpy as np

_SUBJECTS = {
    "baking": "sourdough rye baguettes croissants brioche scones focaccia pastry",
    "astronomy": "galaxies telescopes comets nebulae eclipses planets quasars meteors",
    "gardening": "tomatoes compost roses orchards seedlings pruning ferns herbs",
    "sailing": "knots tides rigging harbours dinghies anchors spinnakers moorings",
    "jazz": "saxophone bebop swing improvisation trumpet chords ballads standards",
    "chess": "openings endgames gambits tactics checkmates pawns sacrifices blitz",
    "woodwork": "dovetails chisels walnut lathes veneer cabinets planes carving",
    "photography": "lenses portraits exposure darkrooms lighting tripods landscapes film",
    "programming": "compilers databases recursion debugging algorithms threads parsers testing",
    "climbing": "bouldering ropes glaciers belaying granite summits crampons ridges",
    "birding": "warblers owls migration nests herons plumage songbirds seabirds",
    "pottery": "glazes kilns porcelain stoneware teapots clay raku tiles",
}
_PATTERNS = (
    "{0} and {1}: a guide to {2}",
    "Practical {2}: {0} and {1}",
    "From {0} to {1}",
    "The little book of {0} and {1}",
    "{0}, {1} and other joys of {2}",
    "A year of {0} and {1}",
)


def generate(users: int, items: int, seed: int) -> tuple[np.ndarray, list[str]]:
    """Make up likes and titles. Each reader follows a few themes in two subjects."""
    rng = np.random.default_rng(seed)
    subjects = list(_SUBJECTS)
    themes = np.array([words.split() for words in _SUBJECTS.values()])
    subject_of = rng.integers(len(subjects), size=items)
    themes_of = np.argsort(rng.random((items, themes.shape[1])), axis=1)[:, :2]
    titles = [
        rng.choice(_PATTERNS).format(*themes[subject, two_themes], subjects[subject]).capitalize()
        for subject, two_themes in zip(subject_of, themes_of, strict=True)
    ]
    popularity = rng.lognormal(size=items)
    likes = np.zeros((users, items), bool)
    for user in range(users):
        taste = np.full(themes.shape, 1e-3)
        followed = rng.choice(len(subjects), 2, replace=False)
        taste[followed] += rng.dirichlet(np.full(themes.shape[1], 0.3), 2)
        appeal = popularity * taste[subject_of[:, None], themes_of].sum(axis=1)
        count = min(2 + rng.geometric(0.15), items // 2)
        likes[user, rng.choice(items, count, replace=False, p=appeal / appeal.sum())] = True
    return likes, titles
