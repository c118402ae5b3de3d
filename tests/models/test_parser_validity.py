"""`parser`'s rules for tags and labels, judged by Universal Dependencies' own validator."""

import torch
from udtools import Validator

from depngram_torch.models.parser.crossing import uncross_marks
from depngram_torch.models.parser.universal import UPOS
from depngram_torch.models.parser.validity import RELATIONS, Rules

TAGS = [tag for tag in UPOS if tag not in ("ROOT", "END")]
LABELS = [label for label in RELATIONS.split() if label not in ("root", "goeswith", "punct")]
RULES = Rules.of_ud(TAGS, LABELS)


def random_trees(count, length):
    """[count, length + 1] heads, which may cross."""
    heads = torch.zeros(count, length + 1, dtype=torch.long)
    for row in heads:
        order = torch.randperm(length) + 1
        for place in range(1, length):
            row[order[place]] = order[torch.randint(place, ())]
    return heads


def errors(path, tags, heads, labels):
    """The names of the validator's errors. Tags and labels are [trees, words] strings."""
    lines = []
    for number, tree in enumerate(zip(tags, heads[:, 1:].tolist(), labels, strict=True)):
        lines += [f"# sent_id = {number}", "# text =" + " a" * len(tree[0])]
        for word, (tag, head, label) in enumerate(zip(*tree, strict=True), 1):
            lines += [f"{word}\ta\ta\t{tag}\t_\t_\t{head}\t{label if head else 'root'}\t_\t_"]
        lines += [""]
    path.write_text("\n".join(lines) + "\n", "utf-8", newline="\n")
    state = Validator(lang="ud", level=3, output=None).validate_files([str(path)])
    return {incident.testid for incident in state.error_tracker if incident.is_error()}


def named(numbers, names):
    return [[names[number] for number in row] for row in numbers[:, 1:].tolist()]


def test_any_scores_give_valid_tags_and_labels(tmp_path):
    torch.manual_seed(0)
    heads = random_trees(100, 8)
    tag_scores, label_scores = (torch.randn(100, 9, len(names)) for names in (TAGS, LABELS))
    label_scores[..., [LABELS.index(label) for label in ("nsubj", "obj", "obl")]] += 1

    def found(tags, labels):
        return errors(tmp_path / "a.conllu", named(tags, TAGS), heads, named(labels, LABELS))

    unruly = found(tag_scores.argmax(2), label_scores.argmax(2))
    assert {"too-many-subjects", "too-many-objects", "rel-upos-det", "leaf-aux-cop"} <= unruly
    assert not found(*RULES.choose(tag_scores, label_scores, heads))


def test_the_less_sure_subject_gives_way_unless_a_given_tree_has_two():
    heads, noun = torch.tensor([[0, 3, 3, 0]]), torch.full((1, 4), TAGS.index("NOUN"))
    subject, oblique = LABELS.index("nsubj"), LABELS.index("obj")
    tag_scores, label_scores = torch.zeros(1, 4, len(TAGS)), torch.zeros(1, 4, len(LABELS))
    label_scores[0, 1:3, subject], label_scores[0, 1:3, oblique] = torch.tensor([5.0, 6.0]), 4
    label_scores[0, 3, LABELS.index("dep")] = 9
    assert RULES.choose(tag_scores, label_scores, heads)[1][0, 1:3].tolist() == [oblique, subject]
    relaxed = RULES.relaxed_by(noun, heads, torch.tensor([[-1, subject, subject, -1]]))
    assert relaxed.choose(tag_scores, label_scores, heads)[1][0, 1:3].tolist() == [subject] * 2


def test_no_mark_is_left_with_a_crossing_link(tmp_path):
    torch.manual_seed(0)
    heads = random_trees(60, 8)
    is_leaf = (heads[:, None] != torch.arange(9)[:, None]).all(2)
    is_mark = is_leaf & (torch.arange(9) % 2 == 0)
    posteriors = torch.rand(60, 9, 9) * (1 - torch.eye(9))

    def found(heads):
        tags, labels = named(is_mark, ["X", "PUNCT"]), named(is_mark, ["dep", "punct"])
        return errors(tmp_path / "a.conllu", tags, heads, labels)

    moved = uncross_marks(heads, posteriors, is_mark)
    assert found(heads) == {"punct-is-nonproj", "punct-causes-nonproj"}
    assert not found(moved) and torch.equal(moved[~is_mark], heads[~is_mark])


def test_only_the_further_of_two_subjects_is_the_second():
    """In "man who saw me", with all three under the verb."""
    labels = torch.tensor([[0, *map(LABELS.index, ["nsubj", "nsubj", "dep", "obj"])]])
    probs = torch.eye(len(LABELS))[labels] * torch.tensor([0, 0.9, 0.5, 1, 1])[:, None]
    found = RULES.second_of_a_kind(probs, torch.tensor([[0, 3, 3, 0, 3]]))
    torch.testing.assert_close(found, torch.tensor([[0, 0.45, 0, 0, 0]]))
