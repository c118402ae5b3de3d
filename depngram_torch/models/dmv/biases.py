"""Penalties on links, which steer EM and the parser towards Universal Dependencies' trees.

There content words are the heads, and verbs head the clauses. No penalty is learnt, and all
members share them.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from depngram_torch.models.dmv.roles import COMPOUNDING, FEW_FUNCTION_WORDS, NOUN_FINAL, VERB_FINAL
from depngram_torch.models.dmv.settings import DmvSettings


def link_penalties(cues: Tensor, traits: Sequence[float], settings: DmvSettings) -> Tensor:
    """[head, dependent, batch], in nats, from the [words, batch, 7] `ClassedText.cues`.

    Both axes start with a position 0: as a head it is the root, and as a dependent a stop.
    """
    function, verb, modifier, lean, log_count, in_name, phrase = cues.unbind(2)
    words, batch = function.shape
    places = torch.arange(words, device=cues.device)
    offset = (places[None] - places[:, None])[..., None]  # the dependent's place less the head's
    # Where no function words mark the phrases off, the verbs alone must give the tree its shape.
    verbs_alone = settings.verb_head * traits[FEW_FUNCTION_WORDS]

    as_head = (
        settings.function_head * function
        + settings.modifier_head * modifier
        + (settings.verb_head + 5 * verbs_alone) * (1 - verb)
        + settings.name_head * in_name
    )
    side = settings.function_side * function * lean
    # Above 0 for a head that follows its dependents, and below for one that precedes them.
    final = settings.head_final * (traits[VERB_FINAL] * verb + traits[NOUN_FINAL] * (1 - verb))
    after_head = (-side).clamp(min=0) + final.clamp(min=0)[:, None] * (1 - function)
    # Even where heads come first, numbers and some adjectives precede them.
    before = (1 - function) * (1 - modifier) / 2
    before_head = side.clamp(min=0) + (-final).clamp(min=0)[:, None] * before
    penalties = cues.new_zeros(words + 1, words + 1, batch)
    penalties[0, 1:] = as_head + settings.verb_root * (1 - verb)
    links = penalties[1:, 1:]
    links += as_head[:, None] + torch.where(offset > 0, after_head, before_head)
    links += settings.distance * (offset.abs() - 1).clamp(min=0).to(cues.dtype)
    links += settings.punctuation * (phrase[:, None] != phrase).to(cues.dtype)
    if verbs_alone:  # for each verb that the link passes over
        through = (offset[..., 0] <= 0).to(verb.dtype) @ verb  # a GPU's cumsum is not repeatable
        between = (through - verb) - through[:, None]
        links += 3.5 * verbs_alone * torch.where(offset > 0, between, between.transpose(0, 1))

    noun = (1 - function - verb).clamp(min=0)
    if weight := settings.compound_head * traits[COMPOUNDING]:
        # A run of nouns is headed by its last, and that takes a function word that closes it.
        links[:-1] += weight * (noun[:-1] * noun[1:] * (phrase[:-1] == phrase[1:]))[:, None]
        links += weight * (offset != 1) * function * lean.clamp(0, 1)

    # Of two nouns side by side, the commoner is the more general, and so the likelier head.
    rise = settings.rarer_head * noun[:-1] * noun[1:] * (log_count[1:] - log_count[:-1])
    links.diagonal(1).add_(rise.clamp(min=0).T)
    links.diagonal(-1).add_((-rise).clamp(min=0).T)
    return penalties
