"""The feature templates of the linear arc scorer, after McDonald et al. (2005), hashed."""

from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from depngram_torch.learning.classifier import hashed
from depngram_torch.models.parser import universal
from depngram_torch.models.parser.encoding import shifted
from depngram_torch.models.parser.token_features import DISTANCE_BOUNDS
from depngram_torch.runtime.indexing import take

POSTERIOR_BOUNDS = torch.tensor([0.01, 0.05, 0.15, 0.35, 0.6, 0.85])
ARC_STRIDE = 40503  # odd, so that an arc's values all fall on different weights


class Template(NamedTuple):
    """The names of some features of the head and of the dependent, and of one of the arc."""

    head: str
    dependent: str
    arc: str


def _each(head: str, dependent: str, arcs: str) -> list[Template]:
    return [Template(head, dependent, arc) for arc in arcs.split()]


def _both_ways(first: str, second: str, arcs: str) -> list[Template]:
    return _each(first, second, arcs) + _each(second, first, arcs)


TEMPLATES = [
    # The two tags, and how far apart they are.
    *_each("tag", "tag", "none side distance"),
    *_each("coarse", "coarse", "distance"),
    *_both_ways("tag", "", "side distance"),
    *_each("", "", "exact_distance"),
    # The two words, their spelling and their classes.
    *(t for name in ("word", "suffix2", "class0", "class4") for t in _each(name, name, "side")),
    *(t for x in ("word", "suffix2", "prefix3", "class0") for t in _both_ways(x, "tag", "side")),
    *(t for x in ("word", "decomposed1", "class2") for t in _both_ways(x, "coarse", "adjacent")),
    *(t for name in ("word", "class4") for t in _both_ways(name, "", "distance")),
    *_each("", "suffix2", "distance"),
    *_each("class2", "class2", "adjacent"),
    *_each("coarse shape", "coarse shape", "adjacent"),
    # What stands beside them, and beside their phrases.
    *(
        template
        for end in ("left", "right")
        for template in (
            *_both_ways(f"tag tag_{end}", "tag", "side"),
            *_each(f"tag tag_{end}", "tag tag_left", "side"),
            *_each(f"tag tag_{end}", "tag tag_right", "side"),
            *_both_ways(f"coarse coarse_{end}", "coarse", "adjacent"),
            *_both_ways(f"coarse word_{end}", "coarse", "side"),
            *_both_ways(f"coarse boundary_tag_{end}", "coarse", "adjacent"),
            *_both_ways(f"coarse verbs_{end}", "coarse", "side"),
            *_each(f"coarse boundary_tag_{end}", f"coarse boundary_tag_{end}", "side"),
            *_each("coarse", f"coarse boundary_word_{end}", "side"),
        )
    ),
    *_each("coarse", "coarse boundary_tag_left boundary_distance", "side"),
    # What stands between them.
    *_each("tag", "tag", "verbs marks like_head like_dependent"),
    *_each("coarse", "coarse", "nominals conjunctions adpositions auxiliaries boundaries clauses"),
    *_both_ways("coarse", "", "verbs"),
    *_each("", "", "like_head"),
    # What `dmv` and the universal rules make of the arc.
    *_each("", "", "dmv dmv_reversed dmv_grandparent plausible plausible_adjacent"),
    *_each("coarse", "coarse", "dmv dmv_reversed dmv_grandparent"),
    *_both_ways("tag", "", "dmv"),
]


def plausibility(upos: Tensor) -> Tensor:
    """[batch, dependent, head]: from 0 to 2, by the universal rules."""
    return take(
        universal.PLAUSIBILITY.flatten(), upos[..., None] * len(universal.UPOS) + upos[:, None]
    )


def weight_numbers(
    tokens: dict[str, Tensor], dmv: Tensor, templates: Sequence[int], size: int
) -> Tensor:
    """[templates, batch, dependent, head]: the weight that each reads, of `size`, a power of 2.

    `tokens` are from `tagged_features`, and `dmv` is that model's posteriors.
    """
    tokens = tokens | _phrase_features(tokens)
    arcs = _arc_features(tokens, dmv)
    chosen = [TEMPLATES[number] for number in templates]

    @cache
    def combined(names: str) -> Tensor:
        return reduce(hashed, [tokens[name] for name in names.split()] or [0 * tokens["tag"]])

    # The three parts are hashed apart and added, so that only additions are done for each arc.
    salts = 2 * torch.tensor(templates)[:, None, None]
    heads = hashed(torch.stack([combined(t.head) for t in chosen]), salts) & (size - 1)
    dependents = hashed(torch.stack([combined(t.dependent) for t in chosen]), salts + 1) & (
        size - 1
    )
    strided = {name: (ARC_STRIDE * values.int()).expand(dmv.shape) for name, values in arcs.items()}
    numbers = torch.stack([strided[template.arc] for template in chosen])
    return numbers.add_(heads.int()[:, :, None]).add_(dependents.int()[..., None]) & (size - 1)


def _phrase_features(tokens: dict[str, Tensor]) -> dict[str, Tensor]:
    """A boundary is a token that is no part of a simple noun phrase, such as a preposition."""
    coarse = tokens["coarse"]
    is_boundary = (coarse >= universal.VERBAL) & (tokens["upos"] != universal.UPOS["DET"])
    is_verb, places = (coarse == universal.VERBAL).long(), torch.arange(coarse.shape[1])
    end = len(places)
    left = shifted(places.where(is_boundary, 0).cummax(1).values, -1, 0)
    right = shifted(places.where(is_boundary, end).flip(1).cummin(1).values.flip(1), 1, end)
    verbs_so_far = is_verb.cumsum(1)
    features = {
        "is_boundary": is_boundary,
        "boundary_distance": (places - left).clamp(max=3),
        "verbs_left": (verbs_so_far - is_verb).clamp(max=2),
        "verbs_right": (verbs_so_far[:, -1:] - verbs_so_far).clamp(max=2),
    }
    for name, values in (("tag", tokens["tag"]), ("word", tokens["word"] * (1 - is_verb))):
        with_end = torch.cat([values, torch.ones_like(values[:, :1])], 1)
        features[f"boundary_{name}_left"] = with_end.gather(1, left)
        features[f"boundary_{name}_right"] = with_end.gather(1, right)
    return features


def _arc_features(tokens: dict[str, Tensor], dmv: Tensor) -> dict[str, Tensor]:
    """Small numbers that broadcast to [batch, dependent, head]. Most also tell the side."""
    tag, coarse = tokens["tag"], tokens["coarse"]
    places = torch.arange(tag.shape[1], dtype=torch.int32)
    offset = places - places[:, None]  # the head's place less the dependent's
    side = (offset > 0).int().masked_fill(places == 0, 2)

    def between(counted: Tensor) -> Tensor:
        """0, 1 or 2 for more. `counted` is [batch, 1 or dependent, position]."""
        counted = counted.expand(dmv.shape).int()
        through = counted.cumsum(2, dtype=torch.int32)
        own, own_through = (x.diagonal(0, 1, 2)[..., None] for x in (counted, through))
        after, before = through - counted - own_through, own_through - own - through
        return after.maximum(before).clamp_(0, 2)

    counts = {
        name: between((coarse == wanted)[:, None])
        for name, wanted in (
            ("verbs", universal.VERBAL),
            ("marks", universal.PUNCTUATION),
            ("nominals", universal.NOMINAL),
            ("conjunctions", universal.CONJUNCTION),
            ("adpositions", universal.ADPOSITION),
            ("auxiliaries", universal.AUXILIARY),
        )
    }
    like_dependent = between(tag[..., None] == tag[:, None])
    plausible = plausibility(tokens["upos"])
    posterior = torch.bucketize(dmv, POSTERIOR_BOUNDS, out_int32=True)
    by_side = counts | {
        "side": 0 * side,
        "adjacent": offset.abs() == 1,
        "distance": torch.bucketize(offset.abs(), DISTANCE_BOUNDS),
        "exact_distance": offset.abs().clamp(max=15),
        "boundaries": between(tokens["is_boundary"][:, None]),
        "like_dependent": like_dependent,
        "like_head": like_dependent.transpose(1, 2),
        "clauses": counts["verbs"] + 3 * counts["marks"] + 9 * counts["conjunctions"],
        "dmv_reversed": posterior.transpose(1, 2) >> 1,
        "dmv_grandparent": torch.bucketize(dmv @ dmv, POSTERIOR_BOUNDS[1::2].contiguous()),
        "plausible_adjacent": 2 * plausible + (offset.abs() == 1),
    }
    features = {name: side + 3 * values for name, values in by_side.items()}
    return features | {"none": 0 * side, "dmv": posterior, "plausible": plausible}
