"""Tables that samplers wrote: Stan's warm-up, and several chains."""

import pytest

from sweep.design.reading import design_notes, extremes, read_design
from sweep.errors import InputError
from sweep.text.document import Document

pytestmark = pytest.mark.filterwarnings("ignore::sweep.errors.SweepWarning")

SETTINGS = (
    "# method = sample (Default)\n#     num_warmup = 3\n#     save_warmup = {saved}\n#     thin = {thin}\n"
)
HEADER = "lp__,beta,gamma\n"
WARM_UP = "-900,4.1,0.14\n-400,nan,0.12\n-60,0.6,0.11\n"
ADAPTED = "# Adaptation terminated\n# Step size = 0.5\n"
DRAWS = "-10.1,0.30,0.100\n-10.3,0.31,0.101\n"
SAVED = SETTINGS.format(saved=1, thin=1) + HEADER
CHAIN = SAVED + WARM_UP + ADAPTED + DRAWS


@pytest.fixture
def read(tmp_path):
    def read(*texts, listed=False):
        names = [f"chain{number}.csv" for number in range(1, len(texts) + 1)]
        for name, text in zip(names, texts, strict=True):
            (tmp_path / name).write_bytes(text.encode())
        study = Document.of({"design": {"file": names if listed or len(names) > 1 else names[0]}})
        return read_design(study, {"beta": 1.0, "gamma": 1.0}, [], tmp_path)

    return read


@pytest.mark.parametrize(
    ("text", "copies", "left_out"),
    [
        (CHAIN, 1, 3),
        (CHAIN.replace("\n", "\r\n"), 1, 3),
        (CHAIN.replace("\n", "\r"), 1, 3),
        (CHAIN + CHAIN, 2, 6),
        (HEADER + WARM_UP + ADAPTED + DRAWS, 1, 3),
        (SAVED + WARM_UP + DRAWS, 1, 3),  # with no adaptation
        (SETTINGS.format(saved="true", thin=2) + HEADER + "-900,4,1\n-60,6,1\n" + DRAWS, 1, 2),
        ("# warmup=3\n# save_warmup=1\n" + HEADER + WARM_UP + DRAWS, 1, 3),  # from RStan
        (SETTINGS.format(saved="false", thin=1) + HEADER + ADAPTED + DRAWS, 1, 0),
        ("# algorithm = fixed_param\n" + SAVED + DRAWS, 1, 0),
    ],
)
def test_warm_up_is_left_out_with_a_note(read, text, copies, left_out):
    design = read(text)
    assert design.columns["beta"].tolist() == [0.30, 0.31] * copies
    note = f"Left out of chain1.csv: {left_out} rows of Stan's warm-up."
    assert design_notes(design) == (note,) * bool(left_out)


def test_a_chain_that_stopped_in_warm_up_is_refused(read):
    with pytest.raises(InputError, match="only warm-up"):
        read(SAVED + "-900,4.1,0.14\n")


def test_listed_files_follow_one_another_with_their_numbers(read):
    design = read(CHAIN, "gamma;lp__;beta\n0,2;-3;0,9\n")
    assert design.columns["beta"].tolist() == [0.30, 0.31, 0.9]
    assert design.carried["chain"].tolist() == [1, 1, 2]
    assert design.carried["lp__"].tolist() == [-10.1, -10.3, -3]
    (_, least), (_, greatest) = extremes(Document.of({}), design, "beta")
    assert (least.file[-10:], least.line, greatest.file[-10:]) == ("chain1.csv", 11, "chain2.csv")


def test_a_files_own_chain_column_is_kept(read):
    design = read("chain,beta\n7,0.1\n", "chain,beta\nb,0.2\n")
    assert {name: list(values) for name, values in design.carried.items()} == {
        "chain_file": [1, 2],
        "chain": ["7", "b"],
    }


def test_listed_files_must_have_the_same_columns(read):
    with pytest.raises(InputError, match="chain2.csv: Only one .* has the column 'gamma'"):
        read("beta,gamma\n1,2\n", "beta\n1\n")
    design = read("beta,remark\n1,x\n", "beta\n2\n")
    assert design_notes(design) == ("Not carried, as some files lack them: remark.",)
