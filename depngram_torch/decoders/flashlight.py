"""A model as the language model of flashlight-text's decoders, which torchaudio uses."""

import weakref
from dataclasses import dataclass
from functools import cache
from typing import Any

from depngram_torch.corpus.vocabulary import EOS, UNK
from depngram_torch.counts.backoff import LN10
from depngram_torch.decoders.lexicon import Lexicon, Source
from depngram_torch.errors import UserError

try:
    from flashlight.lib.text import decoder as flashlight
    from flashlight.lib.text.decoder import LM, LMState
except ImportError:
    LM, LMState = object, None

QUERIES_ONE_BY_ONE = 16  # of one state, after which its whole distribution costs less


class FlashlightLM(LM):
    """A model as the `lm` of flashlight-text's decoders, and of torchaudio's `ctc_decoder`.

    It stands in for flashlight's `KenLM(path, word_dict)`, and likewise scores in log10. It keeps
    the states of one utterance at a time, so each decoder needs its own.

    Args:
        model: one that scores word by word, or the path of its run folder or ARPA file.
        word_dict: the words that the decoder's numbers stand for, as a flashlight `Dictionary` or
            a list. For a decoder without a lexicon, these are the tokens.
        match_case: whether words in one case only, such as capitals, find the model's in any case.
    """

    def __init__(self, model: Source, word_dict: Any, match_case: bool = True) -> None:
        if LMState is None:
            raise UserError("flashlight-text is not installed; run pip install flashlight-text.")
        super().__init__()
        _make_decoders_keep_their_lm()
        if hasattr(word_dict, "get_entry"):
            word_dict = [word_dict.get_entry(index) for index in range(word_dict.index_size())]
        if not isinstance(word_dict, list | tuple):
            raise UserError(
                f"word_dict is a flashlight Dictionary or a list of words, not {word_dict!r:.60}."
            )
        self._words = list(word_dict)
        self._lexicon = Lexicon(model, self._words, match_case, are_tokens=True)
        self._entries: dict[Any, _LMEntry] = {}

    def start(self, start_with_nothing: bool = False) -> Any:
        """The state after `<s>`, or with no context. Those of earlier utterances are dropped."""
        root = LMState()
        self._entries = {root: _LMEntry(0.0, self._lexicon.scorer.start(not start_with_nothing))}
        return root

    def score(self, state: Any, usr_token_idx: int) -> tuple[Any, float]:
        """The state after a word of `word_dict`, and the word's log10 probability."""
        child = state.child(usr_token_idx)
        if child not in self._entries:
            self._entries[child] = self._step(state, self._lexicon.ids(self._words[usr_token_idx]))
        return child, self._entries[child].log_prob / LN10

    def finish(self, state: Any) -> tuple[Any, float]:
        """The state after `</s>`, and its log10 probability."""
        child = state.child(-1)
        if child not in self._entries:
            self._entries[child] = self._step(state, (EOS,))
        return child, self._entries[child].log_prob / LN10

    def _step(self, state: Any, ids: tuple[int, ...]) -> "_LMEntry":
        if state not in self._entries:
            raise UserError("This state is another utterance's; give each decoder its own LM.")
        before, scorer = self._entries[state], self._lexicon.scorer
        if before.unread:
            before.state, before.unread = self._lexicon.score(before.state, before.unread)[1], ()
        before.queries += 1
        if not scorer.batched or len(ids) != 1 or before.queries < QUERIES_ONE_BY_ONE:
            return _LMEntry(*self._lexicon.score(before.state, ids))
        if before.log_probs is None:
            before.log_probs = scorer.next_probs([before.state])[0].log().cpu().numpy()
        return _LMEntry(float(before.log_probs[max(ids[0], UNK)]), before.state, ids)


@dataclass(slots=True)
class _LMEntry:
    """What `FlashlightLM` keeps for one of flashlight's states.

    Flashlight asks for one word at a time. Where steps are dear and a state is asked often, as the
    first is for the whole lexicon, all its words are scored at once, and read only if they go on.
    """

    log_prob: float
    state: Any
    unread: tuple[int, ...] = ()  # the words that `state` has yet to take
    queries: int = 0
    log_probs: Any = None  # [vocabulary]


@cache
def _make_decoders_keep_their_lm() -> None:
    """A decoder holds only the C++ half of its `LM`, so Python could collect ours while in use."""

    def keeping(construct: Any) -> Any:
        def init(decoder: Any, *arguments: Any, **named: Any) -> None:
            construct(decoder, *arguments, **named)
            for given in (*arguments, *named.values()):
                if isinstance(given, FlashlightLM):
                    weakref.finalize(decoder, id, given)  # holds it while the decoder lives

        return init

    for name, cls in vars(flashlight).items():
        if name.endswith("Decoder"):
            cls.__init__ = keeping(cls.__init__)
