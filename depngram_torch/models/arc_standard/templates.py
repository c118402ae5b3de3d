"""The classifiers' feature templates (Table 2 of Kim, Pate & Johnson)."""

import torch
from torch import Tensor

from depngram_torch.counts.keys import distinct, find
from depngram_torch.models.arc_standard.stacks import ATOMS, atom_columns

CONJUNCTIONS = (
    *("S1w S1p", "S2w S2p", "S3w S3p", "S1w S2w", "S1p S2p"),
    *("S1p S1lp", "S2p S2lp", "S1p S1rp", "S2p S2rp"),
    *("S1w S1ll", "S1w S1rl", "S1p S1ll", "S1p S1rl"),
    *("S2w S2ll", "S2w S2rl", "S2p S2ll", "S2p S2rl"),
    *("S1p S2p S3p", "S1p S2w S2p", "S1w S2w S2p", "S1w S1p S2p", "S1w S1p S2w"),
    *("S2p S2lp S1p", "S2p S2rp S1p", "S2p S1p S1lp", "S2p S1p S1rp"),
    *("S2p S2lp S1w", "S2p S2rp S1w", "S2p S1w S1lp"),
    "S1w S1p S2w S2p",
)
BIAS = ""
WIDEST = 4
TEMPLATE_SHIFT = 57  # a key's top bits are its template


class Templates:
    """Turns a stack's atoms into one integer key for each template."""

    def __init__(self, labelled: bool, words: int, tags: int, labels: int) -> None:
        usable = {ATOMS[column] for column in atom_columns(labelled)}
        templates = [name.split() for name in (BIAS, *ATOMS, *CONJUNCTIONS)]
        templates = [atoms for atoms in templates if usable.issuperset(atoms)]
        radix = {"w": words + 1, "p": tags + 1, "l": labels + 1}
        self._columns = torch.zeros((WIDEST, len(templates)), dtype=torch.long)
        self._strides = torch.zeros_like(self._columns)
        for index, atoms in enumerate(templates):
            stride = 1
            for place, atom in enumerate(atoms):
                self._columns[place, index], self._strides[place, index] = ATOMS.index(atom), stride
                stride *= radix[atom[-1]]

    def __len__(self) -> int:
        return self._columns.shape[1]

    def keys(self, atoms: Tensor) -> Tensor:
        """[templates, stacks]. If words x tags passes 2^28, two features may share a weight."""
        by_atom = atoms.T.contiguous()
        keys = torch.arange(len(self), device=atoms.device) << TEMPLATE_SHIFT
        keys = keys[:, None].repeat(1, len(atoms))
        for columns, strides in zip(self._columns.to(keys), self._strides.to(keys), strict=True):
            keys.addcmul_(by_atom.index_select(0, columns), strides[:, None])
        return keys

    def collect(self, atoms: Tensor) -> Tensor:
        """The sorted keys of all features that occur."""
        return distinct(self.keys(atoms))

    def features(self, known: Tensor, atoms: Tensor) -> Tensor:
        """[stacks, templates]: each feature's place in `known`, or `len(known)`."""
        return find(known, self.keys(atoms)).T.int().contiguous()
