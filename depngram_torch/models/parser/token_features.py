"""What the linear models know of a token: for its tag, arcs, label and morphology."""

from collections.abc import Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from depngram_torch.learning.classifier import Examples, hashed
from depngram_torch.models.parser import universal
from depngram_torch.models.parser.annotation import GUESSED, Annotation
from depngram_torch.models.parser.encoding import CLASS_FEATURES, TokenBatch, shifted
from depngram_torch.models.parser.universal import COARSE, EDGE, UPOS
from depngram_torch.runtime.indexing import take

DISTANCE_BOUNDS = torch.tensor([0, 1, 2, 3, 4, 6, 10, 19])  # the longest in each bucket

_OWN_SCALES = {
    **dict.fromkeys(["word", "shape"], 1.5),
    **{f"{end}{letters}": 0.8 for end in ("suffix", "prefix") for letters in range(1, 5)},
    **dict.fromkeys(["decomposed1", "decomposed2", "inner1", "inner2", "prefix5"], 0.5),
    **dict.fromkeys(["length", "capitalised", "frequency"], 0.5),
    **{f"class{member}": 0.5 for member in range(CLASS_FEATURES)},
}
_NEIGHBOUR_SCALES = {"word": 0.6, "suffix2": 0.6, "shape": 0.6}
_NEIGHBOUR_SCALES |= {"class0": 0.3, "class2": 0.3, "class4": 0.3}


def tag_examples(batch: TokenBatch) -> Examples:
    """One for each position: the word, its spelling, classes and vector, and its neighbours'."""
    text, feature = batch.text, batch.feature
    features = [(feature(name), scale) for name, scale in _OWN_SCALES.items()]
    dense = [2.5 * batch.at(text.vectors), 2 * batch.at(text.relatives), batch.at(text.roles)]
    for side in (-1, 1):
        features += [(feature(name, side), scale) for name, scale in _NEIGHBOUR_SCALES.items()]
        for own, beside in (("word", "class0"), ("class1", "class1")):
            features.append((hashed(feature(own), feature(beside, side)), 0.6))
        dense += [batch.at(text.vectors, side)[..., :32], 0.5 * batch.at(text.roles, side)]
    return Examples.of(features, dense)


def tagged_features(batch: TokenBatch, tags: Tensor, upos_of_tags: Tensor) -> dict[str, Tensor]:
    """[batch, n + 1] values by name, for sentences with these `tags`."""
    upos = take(upos_of_tags, tags)
    known = batch.mask & (upos != GUESSED)
    upos = upos.where(known, batch.at(batch.text.guessed_upos))
    names = ("word", "shape", "suffix2", "decomposed1", "prefix3", "class0", "class2", "class4")
    features = {name: batch.feature(name) for name in names}
    features |= {"upos": upos, "coarse": take(COARSE, upos)}
    features["tag"] = (tags + len(UPOS)).where(known, upos)
    for name, fill in (("tag", UPOS["END"]), ("coarse", EDGE), ("word", 1)):
        features[f"{name}_left"] = shifted(features[name], -1, fill)
        features[f"{name}_right"] = shifted(features[name], 1, fill)
    return features


def label_examples(batch: TokenBatch, features: dict[str, Tensor], heads: Tensor) -> Examples:
    """One for each position, from `tagged_features` and the tree: the arc, and those around it."""
    tag, coarse, word = features["tag"], features["coarse"], features["word"]
    places = torch.arange(heads.shape[1])
    side = (heads > places).long()
    distance = torch.bucketize((heads - places).abs(), DISTANCE_BOUNDS)
    is_child = (heads[:, None] == places[:, None]) & batch.mask[:, None]  # [batch, head, dependent]

    first_child = partial(_first_child, is_child)

    def of_head(values: Tensor) -> Tensor:
        return values.gather(1, heads)

    adposition = first_child(coarse == universal.ADPOSITION, word)
    function_word = first_child(coarse >= universal.CONJUNCTION, word)
    function_tag = first_child(coarse >= universal.CONJUNCTION, tag)
    # One bit for each coarse class that some dependent has.
    has_class = is_child.float() @ (coarse[..., None] == torch.arange(EDGE)).float() > 0
    children = (has_class * (1 << torch.arange(EDGE))).sum(2)
    is_alike = (heads[:, None] == heads[..., None]) & (coarse[:, None] == coarse[..., None])
    is_alike &= (side[:, None] == side[..., None]) & batch.mask[:, None]
    siblings = hashed(is_alike.tril(-1).sum(2).clamp(max=2), is_alike.triu(1).sum(2).clamp(max=2))

    own = [features[name] for name in ("word", "suffix2", "decomposed1", "class0", "class2")]
    head = [of_head(features[name]) for name in ("word", "suffix2", "prefix3", "class0")]
    around = [distance, siblings, children, of_head(children), of_head(of_head(coarse))]
    around += [adposition, function_word, function_tag, of_head(function_tag), features["shape"]]
    around += [features[f"{name}_{end}"] for name in ("tag", "word") for end in ("left", "right")]
    arc = reduce(hashed, [coarse, of_head(coarse), side])
    strong = [tag, word, hashed(tag, side), hashed(of_head(tag), side), arc, adposition]
    strong.append(reduce(hashed, [tag, of_head(tag), side]))
    weak = [*own[1:], *(hashed(arc, values) for values in (*own, *head, *around))]
    weak += [hashed(word, of_head(word)), hashed(own[1], head[1]), hashed(adposition, head[0])]
    vectors = batch.at(batch.text.vectors)[..., :32]
    head_vectors = vectors.gather(1, heads[..., None].expand_as(vectors))
    dense = [1.5 * vectors, 0.7 * head_vectors, 0.7 * has_class]
    return Examples.of([(x, 1.2) for x in strong] + [(x, 0.7) for x in weak], dense)


def morphology_examples(
    batch: TokenBatch, tree: Annotation, upos_of_tags: Tensor, evidence: Sequence[Tensor] = ()
) -> Examples:
    """One for each position, from its spelling and its place in the whole `tree`.

    `evidence` is more [batch, n + 1] features, which all but decide the outcome.
    """
    text, feature, (tags, heads, labels) = batch.text, batch.feature, tree
    coarse, word = tagged_features(batch, tags, upos_of_tags)["coarse"], feature("word")
    places = torch.arange(heads.shape[1])
    is_child = (heads[:, None] == places[:, None]) & batch.mask[:, None]  # [batch, head, dependent]
    affixes = [feature(f"{end}{n}") for end in ("suffix", "prefix") for n in range(1, 5)]
    role = hashed(labels, heads > places)
    context = [role, hashed(tags, labels), hashed(affixes[0], labels), hashed(word, labels)]
    context += [hashed(labels, values.gather(1, heads)) for values in (tags, word, affixes[1])]
    for kind in (universal.ADPOSITION, universal.AUXILIARY, universal.OTHER_FUNCTION_WORD):
        child = _first_child(is_child, coarse == kind, word)
        context += [child, hashed(child, affixes[0])]
    context += [feature(name, side) for name in ("word", "suffix2") for side in (-1, 1)]
    features = [(feature(name), scale) for name, scale in _OWN_SCALES.items()]
    features += [(hashed(tags, values), 1.0) for values in (word, *affixes)]
    features += [(values, 0.45) for values in context]
    features += [(tags, 1.0), *((values, 3.0) for values in evidence)]
    return Examples.of(features, [1.5 * batch.at(text.vectors), batch.at(text.relatives)])


def _first_child(is_child: Tensor, wanted: Tensor, values: Tensor) -> Tensor:
    """[batch, n + 1]: the value of each word's first dependent that is `wanted`; else 0."""
    found, place = (is_child & wanted[:, None]).byte().max(2)
    return values.gather(1, place) * found
