"""English words that carry grammar rather than a topic."""

_PRONOUNS = """i me my mine myself we us our ours ourselves you your yours yourself yourselves he
him his himself she her hers herself it its itself they them their theirs themselves who whom whose
which what this that these those"""
_DETERMINERS = """a an the each every either neither some any all both few more most much many other
another such same own no"""
_AUXILIARIES = """am is are was were be been being have has had having do does did doing can could
may might must shall should will would"""
_PREPOSITIONS = """about above across after against along among around as at before behind below
between beyond by down during for from in into of off on onto out over per since through to toward
towards under until up upon via with within without"""
_CONNECTIVES = """and but or nor so yet if because although though while whereas whether unless
than then thus hence therefore however also when where why how here there not only just very too
again once even still"""
_CONTRACTION_PIECES = """s t d ll m re ve don doesn didn isn aren wasn weren hasn haven hadn couldn
shouldn wouldn"""

ENGLISH = frozenset(
    word
    for group in (
        _PRONOUNS,
        _DETERMINERS,
        _AUXILIARIES,
        _PREPOSITIONS,
        _CONNECTIVES,
        _CONTRACTION_PIECES,
    )
    for word in group.split()
)
