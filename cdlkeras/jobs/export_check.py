"""Whether new files plainly do not belong to a model. Growth, however large, passes."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from os.path import commonprefix

import numpy as np
import scipy.sparse as sp

from cdlkeras.data.dataset import Dataset
from cdlkeras.data.facts import pair_keys, places_of
from cdlkeras.data.history.pairs import keys_of
from cdlkeras.data.ids import Ids
from cdlkeras.data.splits import pair_rows
from cdlkeras.errors import CDLError, examples

_LEAST_ROWS = 20  # fewer show nothing plainly, and do little harm
_LEAST_RENAMED = 5
_RENAMED_SHARE = 0.2
_HARDLY_ANY = 0.02
# Where times are whole days, up to 1/e of strangers share a first like with just one known user.
_SHARE_BEYOND_CHANCE = 0.6
_USERS_BEYOND_CHANCE = 50
_TELLING_LIKES = 3  # so many of the same likes make two ids one user, or one item

Keys = Sequence[Hashable]  # one for each id; a false one says nothing


class WrongExport(CDLError):
    """New files do not fit the model. `reason` says why, and names no id."""

    def __init__(self, reason: str, details: str = "") -> None:
        super().__init__(
            f"The new files do not fit this model: {reason}{details}. Nothing was changed. Check "
            "them with `cdlkeras inspect`, or give --force (force=True) if they are right."
        )
        self.reason = reason


def require_fitting(old: Dataset, new: Dataset) -> None:
    """Raise `WrongExport` if `new` has its columns swapped, other ids, or another shop's rows."""
    has_rows = new.likes.nnz >= _LEAST_ROWS
    if has_rows and _is_swapped(old, new):
        raise WrongExport("the user and the item columns seem to be swapped")
    _refuse_renamed_items(old, new)
    _refuse_renamed_users(old, new)
    if len(new.user_ids) and np.mean(old.user_ids.find(new.user_ids) >= 0) <= _HARDLY_ANY:
        _refuse_other_affixes(old.user_ids, new.user_ids)
        _refuse_same_first_likes(old, new)
    if has_rows:
        _refuse_strangers(old, new)


def _is_swapped(old: Dataset, new: Dataset) -> bool:
    """Tell whether the model knows far more of the rows when they are read the other way round."""
    user_rows = pair_rows(new.likes)
    item_rows = new.likes.indices
    known_pairs = keys_of(old.likes)

    def known_share(users: np.ndarray, items: np.ndarray) -> float:
        # Where both kinds of id are small numbers, only whole pairs tell them apart.
        pairs = places_of(known_pairs, pair_keys(users, items.astype(np.int32)))
        return float(np.mean(users >= 0) + np.mean(items >= 0) + np.mean(pairs >= 0))

    as_read = known_share(
        old.user_ids.find(new.user_ids)[user_rows], old.item_ids.find(new.item_ids)[item_rows]
    )
    turned = known_share(
        old.user_ids.find(new.item_ids)[item_rows], old.item_ids.find(new.user_ids)[user_rows]
    )
    return turned > as_read + 0.5


def _refuse_renamed_items(old: Dataset, new: Dataset) -> None:
    signs: dict[str, Callable[[Dataset], Keys]] = {
        "spelled otherwise": lambda data: list(map(_plain_spelling, data.item_ids)),
        "with the same titles": lambda data: data.content.titles,
        "with the same likes": lambda data: _fingerprints(
            data.likes.T, data.user_ids, old.user_ids
        ),
    }
    for sign, keys in signs.items():
        _refuse_renamed("items", sign, old.item_ids, new.item_ids, keys(old), keys(new))


def _refuse_renamed_users(old: Dataset, new: Dataset) -> None:
    signs: dict[str, Callable[[Dataset], Keys]] = {
        "spelled otherwise": lambda data: list(map(_plain_spelling, data.user_ids)),
        "with the same likes": lambda data: _fingerprints(data.likes, data.item_ids, old.item_ids),
    }
    for sign, keys in signs.items():
        _refuse_renamed("users", sign, old.user_ids, new.user_ids, keys(old), keys(new))


def _refuse_other_affixes(old: Ids, new: Ids) -> None:
    """Refuse users whose ids have all gained or lost the same beginning or ending."""
    for step, sign in ((1, "with another beginning"), (-1, "with another ending")):
        old_affix, old_rests = _split_at_common_start([user[::step] for user in old])
        new_affix, new_rests = _split_at_common_start([user[::step] for user in new])
        # "shop-u7" may be "u7", and "7" may be too, but "guest7" is someone else.
        if old_affix.endswith(new_affix) or new_affix.endswith(old_affix):
            _refuse_renamed("users", sign, old, new, old_rests, new_rests)


def _split_at_common_start(ids: list[str]) -> tuple[str, list[str]]:
    start = commonprefix(ids).rstrip("0123456789")  # noqa: RUF071
    return start, [one[len(start) :] for one in ids]


def _refuse_same_first_likes(old: Dataset, new: Dataset) -> None:
    """Refuse users who began as known ones did, as when orders' ids stand in the user's column."""
    if min(len(old.user_ids), len(new.user_ids)) < _USERS_BEYOND_CHANCE:
        return
    old_keys = _first_likes(old, old.item_ids)
    new_keys = _first_likes(new, old.item_ids)
    sign = "with the same first like at the same time"
    _refuse_renamed(
        "users", sign, old.user_ids, new.user_ids, old_keys, new_keys, _SHARE_BEYOND_CHANCE
    )


def _first_likes(data: Dataset, known_items: Ids) -> Keys:
    """Give each user the time of their first like of a known item, and that item's row."""
    keys: list[Hashable] = [None] * len(data.user_ids)
    if data.times is None:
        return keys
    items = known_items.find(data.item_ids)[data.likes.indices]
    users = pair_rows(data.likes)
    usable = np.flatnonzero((items >= 0) & np.isfinite(data.times))
    oldest_first = usable[np.lexsort((items[usable], data.times[usable]))]
    _, first_places = np.unique(users[oldest_first], return_index=True)
    for like in oldest_first[first_places].tolist():
        keys[users[like]] = (float(data.times[like]), int(items[like]))
    return keys


def _refuse_renamed(
    kind: str,
    sign: str,
    old: Ids,
    new: Ids,
    old_keys: Keys,
    new_keys: Keys,
    least_share: float = _RENAMED_SHARE,
) -> None:
    """Refuse if many unknown ids each have the key of one known id that the files lack."""
    is_unknown = old.find(new) < 0
    if is_unknown.sum() < _LEAST_RENAMED:
        return
    old_counts = Counter(old_keys)
    new_counts = Counter(new_keys)
    absent = {old_keys[row]: old[row] for row in np.flatnonzero(new.find(old) < 0).tolist()}
    renamed = []
    for row in np.flatnonzero(is_unknown).tolist():
        key = new_keys[row]
        if key and key in absent and old_counts[key] == new_counts[key] == 1:
            renamed.append((absent[key], new[row]))
    comparable = min(sum(map(bool, old_keys)), sum(map(bool, new_keys)))
    if len(renamed) >= max(_LEAST_RENAMED, least_share * comparable):
        was, has_become = renamed[0]
        raise WrongExport(
            f"{len(renamed):,} unknown ids are known {kind}, {sign}",
            f", as {examples([has_become])} is {examples([was])}",
        )


def _plain_spelling(text: str) -> str:
    """Take from an id its case, its punctuation and the zeros before a number."""
    return re.sub(r"[\W_]+", "", re.sub(r"(?<!\d)0+(?=\d)", "", text.casefold()))


def _fingerprints(likes: sp.sparray, partners: Ids, known_partners: Ids) -> Keys:
    """Give each row a number that only a row with the same known partners shares."""
    numbers = np.random.default_rng(0).integers(1, 1 << 40, len(known_partners) + 1)
    numbers[-1] = 0  # for an unknown partner
    by_partner = numbers[known_partners.find(partners)]
    is_like = likes.astype(bool).astype(np.int64)
    is_telling = is_like @ (by_partner > 0).astype(np.int64) >= _TELLING_LIKES
    return list((is_like @ by_partner * is_telling).tolist())


def _refuse_strangers(old: Dataset, new: Dataset) -> None:
    """Refuse rows that have nothing to do with the model's items."""
    is_known_item = old.item_ids.find(new.item_ids) >= 0
    liked = new.likes.indices
    if is_known_item[liked].mean() > _HARDLY_ANY:
        return
    details = (
        f". Its items look like {examples(old.item_ids)}, and theirs like {examples(new.item_ids)}"
    )
    is_known_user = old.user_ids.find(new.user_ids) >= 0
    if is_known_user[pair_rows(new.likes)].mean() <= _HARDLY_ANY:
        raise WrongExport("it knows hardly any of their users or their items", details)
    # A catalogue may turn over in a day, as the news does, but then its new items are described.
    if old.content.has_any().mean() > 0.5 and new.content.has_any()[liked].mean() < 0.5:
        raise WrongExport("it knows hardly any of their items, and they come with no text", details)
