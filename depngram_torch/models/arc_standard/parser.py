"""The three distributions that make up a step (Eq. 2 of Kim, Pate & Johnson)."""

from collections.abc import Mapping

from torch import Tensor

from depngram_torch.models.arc_standard.forest import Forest
from depngram_torch.models.arc_standard.growing import DecisionTree
from depngram_torch.models.arc_standard.maxent import Classifier
from depngram_torch.models.arc_standard.stacks import Stacks, allowed
from depngram_torch.models.arc_standard.templates import Templates
from depngram_torch.models.arc_standard.treebank import Scheme


class Parser:
    """P(transition | stack), P(tag | shift, stack) and P(word | tag, shift, stack)."""

    def __init__(
        self, tensors: Mapping[str, Tensor], scheme: Scheme, labelled: bool, words: int
    ) -> None:
        tags = len(scheme.tags)
        self.templates = Templates(labelled, words, tags, len(scheme.labels))
        self.known = tensors["features"]  # sorted keys, which both classifiers share
        features = len(self.known)
        self.transitions = Classifier.restore(tensors, "transitions", features, scheme.transitions)
        self.tags = Classifier.restore(tensors, "tags", features, tags)
        self.forest = Forest(DecisionTree.all_in(tensors), tags, words)
        self.smoothing = tensors["smoothing"]

    def features(self, pool: Stacks, stacks: Tensor) -> Tensor:
        return self.templates.features(self.known, pool.atoms(stacks))

    def transition_log_probs(self, features: Tensor, depths: Tensor) -> Tensor:
        """[stacks, transitions]."""
        mask = allowed(depths, self.transitions.layout.classes)
        return self.transitions.log_probs(features, mask).double()

    def tag_log_probs(self, features: Tensor) -> Tensor:
        """[stacks, tags]."""
        return self.tags.log_probs(features).double()

    def word_log_probs(self, atoms: Tensor, tags: Tensor, words: Tensor) -> Tensor:
        """[stacks]."""
        return self.forest.probs(self.smoothing, atoms, tags, words).log()

    def rough_word_log_probs(self, words: Tensor) -> Tensor:
        """[words, tags]: ln p(word | tag), whatever the stack."""
        return self.forest.root_probs(self.smoothing, words).log()
