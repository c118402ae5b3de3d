"""Slips that people make in correcting trees by hand."""

import pytest

from depngram_torch.corpus.treebank import read_treebanks
from depngram_torch.errors import UserError
from depngram_torch.text.preprocessing import Preprocessing

TREE = (
    "# text = dogs bark\n1\tdogs\t_\t{}\t_\t_\t2\t{}\t_\t_\n2\tbark\t_\t{}\t_\t_\t0\t{}\t_\t_\n\n"
)
UD = TREE.format("NOUN", "nsubj:pass", "VERB", "root")
OTHER = TREE.format("N", "SBJ", "V", "TOP")


@pytest.mark.parametrize(
    ("usual", "last", "named"),
    [
        (
            UD,
            TREE.format("NUON", "nsubj", "VERB", "rot"),
            ["42: the tag 'NUON'", "43: the label 'rot'"],
        ),
        (OTHER, TREE.format("N", "sbj", "V", "TOP"), ["42: the label 'sbj'"]),
        (UD, TREE.format("PRON", "obl:tmod", "_", "_"), []),
        (OTHER, TREE.format("PRO", "OBJ", "V", "TOP"), []),
        (UD * 10, TREE.format("NOUN", "dobj", "VERB", "root") * 4, []),
    ],
    ids=["not UD's", "another case", "rare in UD", "rare in another scheme", "repeated"],
)
def test_a_mistyped_tag_or_label_is_named_by_its_line(usual, last, named, caplog):
    read_treebanks([usual * 10 + last], Preprocessing())
    assert [m.partition(", line ")[2].partition(" looks")[0] for m in caplog.messages] == named


@pytest.mark.parametrize("tab", [1, 3, 5])
def test_spaces_for_one_tab_are_named(tab):
    cells = UD.split("\t")
    spoilt = "\t".join(cells[: tab + 1]) + "    " + "\t".join(cells[tab + 1 :])
    with pytest.raises(UserError, match=r"line 2 .*where tabs belong"):
        read_treebanks([spoilt], Preprocessing())
