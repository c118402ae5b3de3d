import conllu
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xopen import xopen

from depngram_torch.corpus.reader import read_sentences
from depngram_torch.errors import UserError
from depngram_torch.text.preprocessing import Preprocessing
from tests.io.pipes import piped

TREEBANK = """\
# sent_id = first
# text = Dogs don't bark.
1\tDogs\tdog\tNOUN\tNNS\tNumber=Plur|Number[psor]=Sing\t4\tnsubj\t4:nsubj\t_
2-3\tdon't\t_\t_\t_\t_\t_\t_\t_\t_
2\tdo\tdo\tAUX\tVBP\t_\t4\taux\t_\t_
3\tn't\tnot\tPART\tRB\t_\t4\tadvmod\t_\t_
4\tbark\tbark\tVERB\tVB\t_\t0\troot\t_\tSpaceAfter=No
4.1\t_\t_\t_\t_\t_\t_\t_\t4:conj\t_
5\t.\t.\tPUNCT\t.\t_\t4\tpunct\t_\t_

# sent_id = second
0.1\tsee\tsee\tVERB\t_\t_\t_\t_\t0:root\t_
1\t#\t_\tSYM\tNN\t_\t0\troot\t_\t_
2\t_\t_\tSYM\tNFP\t_\t1\tdep\t_\t_

"""
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=300)


def read_rows(sentence):
    """The rows of the words that the model reads."""
    rows = sentence.block.words
    return rows if sentence.kept is None else [rows[number - 1] for number in sentence.kept]


def read(text, **options):
    with piped(text.encode()):
        sentences = list(read_sentences("-", Preprocessing(**options)))
    for sentence in sentences:
        sentence.check_heads()
    return sentences


def row(number, form, head, xpos="_", label="dep", misc="_"):
    return f"{number}\t{form}\t_\t_\t{xpos}\t_\t{head}\t{label}\t_\t{misc}\n"


def tree(*heads):
    return "".join(row(number, "w", head) for number, head in enumerate(heads, 1))


def test_columns_match_the_conllu_package():
    for ours, theirs in zip(read(TREEBANK), conllu.parse(TREEBANK), strict=True):
        words = [token for token in theirs if isinstance(token["id"], int)]
        expected = [[word[key] for word in words] for key in ("form", "upos", "head", "deprel")]
        assert [ours.words, ours.tags, ours.heads, ours.labels] == expected


def test_blocks_give_the_file_back():
    sentences = read(TREEBANK)
    assert "".join(f"{s.block}\n\n" for s in sentences) == TREEBANK
    assert [s.line for s in sentences] == [1, 11]
    assert [row.line for row in read_rows(sentences[0])] == [3, 5, 6, 7, 9]


@pytest.mark.parametrize(
    "text",
    [
        "\n\n" + TREEBANK.replace("\n\n", "\n\n \n\t\t\n"),
        TREEBANK.rstrip(),
        TREEBANK.replace("\n", " \t\r\n"),
        TREEBANK.replace("\t", "   "),
        TREEBANK.replace("\t_\t", "\t\t"),
        TREEBANK.replace("second\n", "second\n\n") + "# the end\n",
    ],
    ids=["blanks", "no end", "trailing space", "spaces", "empty cells", "loose comments"],
)
def test_an_untidy_treebank_reads_like_the_clean_one(text):
    assert [(str(s.block), s.heads) for s in read(text)] == [
        (str(s.block), s.heads) for s in read(TREEBANK)
    ]


@pytest.mark.parametrize("last_columns", ["", "\t2\tSBJ"])
def test_conll_x_becomes_conll_u(last_columns):
    [sentence] = read(f"1\ta\ta\tN\tNN\tsg\t2\tSBJ{last_columns}\n" + row(2, "b", 0))
    assert sentence.heads == [2, 0]
    assert str(sentence.block.rows[0]) == "1\ta\ta\tN\tNN\tsg\t2\tSBJ\t_\t_"


def test_the_several_roots_of_conll_x_are_joined_with_one_warning(caplog):
    sentences = read(tree(2, 0, 0) + "\n" + tree(0, 0))
    assert [s.heads for s in sentences] == [[2, 0, 2], [0, 1]]
    assert len(caplog.messages) == 1


@pytest.mark.parametrize(
    ("column", "tokens"),
    [("lemma", ["dog", "do"]), ("upos", ["NOUN", "AUX"]), ("xpos", ["NNS", "VBP"])],
)
def test_tokens_come_from_the_chosen_column(column, tokens):
    sentence = read(TREEBANK, column=column)[0]
    assert (sentence.words[:2], sentence.tokens[:2]) == (["Dogs", "do"], tokens)


def test_a_file_without_upos_or_trees():
    text = row(1, "犬", "_", "名詞", "_", "A=b|Reading=いぬ") + row(2, "。", "_", "句点", "_")
    [sentence] = read(text)
    assert (sentence.tags, sentence.readings) == (["名詞", "句点"], ["いぬ", "。"])
    assert sentence.heads is None and sentence.labels is None
    assert read(text, drop_punctuation=True)[0].readings == ["いぬ"]
    with pytest.raises(UserError, match=r"UPOS is empty.*data\.column"):
        read(text, column="upos")


def test_a_word_with_a_space_is_one_token():
    [sentence] = read(row(1, "100 000", 0))
    assert (sentence.words, sentence.tokens) == (["100 000"], ["100\xa0000"])
    assert read(row(1, "100 000", 0), numbers=True)[0].tokens == ["N"]


def test_punctuation_is_dropped_by_tag_and_the_tree_is_joined():
    text = "# a comment\n" + "".join(
        [
            row(1, "dogs", 3, "NNS", "nsubj"),
            row(2, "'", 1, "POS", "case"),
            row(3, "--", 0, ":", "root"),
            row(4, "x", 3, "HYPH", "punct"),
            row(5, "cats", 4, "NNS", "conj"),
        ]
    )
    [sentence] = read(text, drop_punctuation=True)
    assert (sentence.words, sentence.tags) == (["dogs", "'", "cats"], ["NNS", "POS", "NNS"])
    assert (sentence.heads, sentence.labels) == ([0, 1, 1], ["root", "case", "conj"])
    assert (sentence.kept, [row.line for row in read_rows(sentence)]) == ([1, 2, 5], [2, 3, 6])


@pytest.mark.parametrize(
    ("rows", "line", "fault"),
    [
        (tree(0, 3, 2), 3, "its own ancestor"),
        (tree(1), 2, "its own ancestor"),
        (tree(0, 3), 3, "HEAD '3'"),
        (tree("_", 3, 2), 3, "its own ancestor"),
        (tree(0, -1), 3, "HEAD '-1'"),
        (tree(0, 0), 1, "one root"),
        (tree(0) + row(3, "w", 1), 3, "expected ID 2"),
        (tree(0) + tree(0), 3, "a blank line"),
        ("1\tw\t_\n", 2, "found 3"),
    ],
)
def test_a_broken_sentence_is_named(rows, line, fault):
    with pytest.raises(UserError, match=rf"line {line} \(sentence bad-1\): .*{fault}"):
        read("# sent_id = bad-1\n" + rows)


def test_a_broken_sentence_without_an_id_is_numbered():
    with pytest.raises(UserError, match=r"line 3 \(sentence 2\)"):
        read(tree(0) + "\n" + tree(2, 1))


DOGS_BARK = {
    "corenlp": "1 Dogs dog NNS O 2 nsubj|2 bark bark VBP O 0 root",
    "plus": "#~global.columns~=~ID~FORM~UPOS~HEAD~DEPREL|1 Dogs NNS 2 nsubj|2 bark VBP 0 root",
    "plus, reordered": "#~global.columns~=~FORM~DEPREL~X:Y~HEAD~XPOS|"
    "Dogs nsubj * 2 NNS|bark root * 0 VBP",
    "2009": "1 Dogs dog dog NNS NN _ _ 2 2 nsubj x _ _ A0|"
    "2 bark bark bark VBP VB _ _ 0 0 root x Y b.01 _",
    "x": "# id='1'|1 Dogs dog _ NNS _ 2 nsubj _ _|2 bark bark _ VBP _ 0 root _ _",
}


def table(rows, separator="\t"):
    return rows.replace(" ", separator).replace("~", " ").replace("|", "\n") + "\n\n"


@pytest.mark.parametrize("separator", ["\t", " "])
@pytest.mark.parametrize("rows", DOGS_BARK.values(), ids=DOGS_BARK)
def test_other_columns_become_conll_u(rows, separator):
    sentences = read(table(rows, separator) * 2)
    assert len(sentences) == 2
    for sentence in sentences:
        assert (sentence.words, sentence.tags) == (["Dogs", "bark"], ["NNS", "VBP"])
        assert (sentence.heads, sentence.labels) == ([2, 0], ["nsubj", "root"])
        [theirs] = conllu.parse(str(sentence.block))
        assert [word["head"] for word in theirs] == [2, 0]


def test_conll_x_may_have_both_comments_and_several_roots(tmp_path):
    assert read("#\tid='1'\n" + tree(2, 0, 0))[0].heads == [2, 0, 2]
    (tmp_path / "x.conll").write_text("# sent_id = 1\n" + tree(0, 0))
    assert next(read_sentences(tmp_path / "x.conll", Preprocessing())).heads == [0, 1]


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (table("1 Dogs|2 bark"), "ID FORM"),
        (table("1 Dogs NOUN 2 nsubj|2 bark VERB 0 root", " "), "ID FORM UPOS HEAD DEPREL"),
        (table("Dogs NNS 2|bark VBP 0"), "FORM XPOS HEAD"),
        (table("Dogs NNS B-NP O|bark VBP B-VP O", " "), "FORM XPOS CHUNK NER"),
        (table("Dogs noun|bark verb") * 2, "FORM XPOS"),
    ],
)
def test_unknown_columns_are_refused_until_they_are_named(text, columns):
    with pytest.raises(UserError, match=r"line 1: this is a row .*global\.columns"):
        read(text)
    assert read(f"# global.columns = {columns}\n{text}")[0].words == ["Dogs", "bark"]


@pytest.mark.parametrize("separator", [",", ";"])
def test_rows_that_a_spreadsheet_saved_are_refused(separator):
    with pytest.raises(UserError, match=r"line 1: this is a row .* has tabs"):
        read(table(DOGS_BARK["corenlp"], separator))


@pytest.mark.parametrize("lines", [1, 100])
def test_rows_after_plain_text_are_refused(lines):
    with pytest.raises(UserError, match=f"line {lines + 1}: this is a row"):
        read("My treebank\n" * lines + tree(2, 0))


@pytest.mark.parametrize(
    "text",
    [
        "1\tThe dog barks .\n2\tSo do I .\n",
        "1 2 3\n2 3 4\n\n",
        "THE DOG\nA CAT\n\n",
        "the\tdog\na\tcat\n",
        "1 dog barks\n2 dogs bark\n\n",
    ],
)
def test_lines_of_one_length_are_still_text(text):
    assert [s.words for s in read(text)] == [line.split() for line in text.splitlines()]


def is_tree(heads):
    reached = {0}
    for _ in heads:
        reached |= {word for word, head in enumerate(heads, 1) if head in reached}
    return heads.count(0) == 1 and len(reached) == len(heads) + 1


@seeded
@given(st.lists(st.tuples(st.sampled_from("w,"), st.integers(0, 4)), min_size=1, max_size=5))
def test_exactly_the_trees_are_accepted_and_stay_trees_without_punctuation(words):
    text = "# sent_id = 1\n" + "".join(
        row(i, form, head) for i, (form, head) in enumerate(words, 1)
    )
    if is_tree([head for _, head in words]):
        [sentence] = read(text, drop_punctuation=True)
        assert sentence.words == [form for form, _ in words if form == "w"]
        assert len(sentence.heads) == len(sentence)
        assert not sentence.words or is_tree(sentence.heads)
    else:
        with pytest.raises(UserError, match="sentence 1"):
            read(text)


PIECES = st.sampled_from(["", "\t", "\n", "\n\n", " ", "_", "0", "7", "²", "#", "9" * 5000])


@seeded
@given(
    st.lists(st.tuples(st.integers(0, len(TREEBANK)), st.integers(0, 9), PIECES | st.text())),
    st.sampled_from(["form", "lemma", "upos"]),
    st.booleans(),
)
def test_a_damaged_treebank_gives_sentences_or_a_one_line_error(edits, column, drop):
    text = TREEBANK
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    try:
        sentences = read(text, column=column, drop_punctuation=drop)
    except UserError as error:
        assert "standard input" in str(error) and "\n" not in str(error)
        return
    for sentence in sentences:
        assert not sentence.heads or is_tree(sentence.heads)
        if sentence.block:
            forms = [row.form for row in read_rows(sentence)]
            assert forms == sentence.words


@pytest.mark.parametrize("packing", ["gz", "zst"])
def test_a_compressed_files_name_tells_its_format(packing, tmp_path):
    def read_file(name, text):
        with xopen(path := tmp_path / f"{name}.{packing}", "wt", threads=0) as file:
            file.write(text)
        return list(read_sentences(path, Preprocessing()))

    assert read_file("x.conll", "# sent_id = 1\n" + tree(0, 0))[0].heads == [0, 1]
    with pytest.raises(UserError, match="columns, found 2"):
        read_file("broken.conllu", "1\tword\n")
