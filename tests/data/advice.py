import re


def offered_options(message):
    """Read the flags in a message as keywords. One without a value gets each quoted name."""
    offers = []
    for flag, quoted, word in re.findall(r"--([a-z-]+)(?: '([^']*)'| (none|like)\b)?", message):
        name = flag.replace("-", "_")
        if name == "skip_bad_rows":
            offers.append({name: True})
        elif quoted or word:
            offers.append({name: quoted or word})
        else:
            offers += [{name: value} for value in set(re.findall(r"'([^' ]+)'", message))]
    return offers
