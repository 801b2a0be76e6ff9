import codecs
import unicodedata

import pytest

from hwsync.model.errors import InputError
from hwsync.model.schema import SetupPath, Table
from hwsync.model.setup_file import check_table, load_setup, load_setup_among, parse_setup
from tests.recordings.examples import SETUP, SETUP_TEXT


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "lab.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def named(name):
    return SETUP_TEXT.replace("apertures.B", f'apertures."{name}"')


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
    ],
)
def test_unicode_in_any_form_reads_alike(saved, mark, encoding, ending):
    setup = load_setup(saved(mark + named("天线 ü").replace("\n", ending).encode(encoding)))
    assert setup.apertures == {"A": SETUP.apertures["A"], "天线 ü": SETUP.apertures["B"]}


LEGACY = [("cp1252", "Büro"), ("cp1251", "Антенна"), ("gbk", "天线"), ("shift_jis", "表ソ東")]


@pytest.mark.parametrize(("page", "word"), LEGACY)
def test_a_code_page_does_not_matter_in_comments(saved, caplog, page, word):
    assert load_setup(saved(f"# {word}\n{SETUP_TEXT}".encode(page))) == SETUP
    assert not caplog.text


@pytest.mark.parametrize(("page", "word"), LEGACY)
def test_a_code_page_is_declared_or_shown_by_the_channels(saved, caplog, page, word):
    declared = load_setup(saved(f"# -*- coding: {page} -*-\n{named(word)}".encode(page)))
    shown = load_setup_among(saved(named(word).encode(page)), [f"A_from_{word}"])
    assert list(declared.apertures) == list(shown.apertures) == ["A", word]
    assert not caplog.text


def test_a_code_page_is_never_guessed_in_silence(saved, caplog):
    assert "Büro" in load_setup(saved(named("Büro").encode("cp1252"))).apertures
    assert "Windows-1252" in caplog.text


@pytest.mark.parametrize("name", ["天线", "Büro-2", "एंटीना", "هوائي_1"])
def test_a_name_in_any_script_needs_no_quotes(name):
    text = SETUP_TEXT.replace("apertures.B]", f"apertures.{name}]  # {name}'s \"")
    assert list(parse_setup(text, "x").apertures) == ["A", name]


@pytest.mark.parametrize(
    "text",
    [
        f"```toml\n{SETUP_TEXT}```\n",
        SETUP_TEXT.replace("isotropic", " Isotropic"),
        SETUP_TEXT.replace(" ", "\N{NO-BREAK SPACE}"),
        SETUP_TEXT.replace("-", "\N{MINUS SIGN}"),
        SETUP_TEXT.replace("6e9", '"6e9"'),
        SETUP_TEXT.replace("6e9", "6_000_000_000") + "\x1a",
    ],
)
def test_harmless_slips_change_nothing(saved, text):
    assert load_setup(saved(text)) == SETUP


FAULTS = [
    ("carrier_hz", "carier_hz", "unknown key carier_hz. Did you mean carrier_hz?"),
    ("carrier_hz", "carrier_ghz", "Did you mean carrier_hz? Its value is in the unit"),
    ("position_m =", "position =", "apertures.A.position. Did you mean position_m?"),
    ("[apertures.", "[aperture.", "Did you mean apertures?"),
    ("rows", "row", "apertures.A.array.row. Did you mean rows?"),
    ("carrier_hz = 6e9\n\n[prior]", "[prior]\ncarrier_hz = 6e9", "belongs at the top level"),
    ("carrier_hz = 6e9", "", "carrier_hz is missing"),
    ("6e9", "6.175", "looks like GHz. Give it in Hz: 6.175e9"),
    ("6e9", "6175", "looks like MHz"),
    ("6e9", "-6e9", "carrier_hz is -6e+09"),
    ("6e9", "6 GHz", "line 1, is not valid TOML"),
    ("6e9", "6,175e9", "decimal point"),
    ("6e9", "inf", "carrier_hz is inf, and must be a finite number"),
    ("6e9", "9" * 5000, "too long a number"),
    ("6e9", "[" * 5000, "nests too deeply"),
    ("[10.0,", "[nan,", "orientation_deg[0] is nan"),
    ("[10.0,", "[true,", "orientation_deg[0] must be a number"),
    ("[10.0,", "[", "orientation_deg is [0.0, 0.0], which has too few"),
    ("[10.0,", "[1, 2,", "orientation_deg has 4 entries, and takes 3"),
    ("[-2.5,", "[-1e300,", "position_min_m[0] is -1e+300, and must be at least"),
    ("[-2.5,", "[3.0,", "position_min_m lies above position_max_m in x"),
    ("pattern", "prior.position_max_m = [0, 0, -2]\npattern", "in the prior of B"),
    ("isotropic", "isotrpic", "Did you mean isotropic?"),
    ('"isotropic"', "\u201cisotropic\u201d", "straight quotes"),
    ("columns = 2", "columns = 2.5", "columns is 2.5, and must be a whole number"),
    ("[0.0, 0.02,", "[0.0, 2e4,", "elements_m[1][1] is 20000.0, and must be at most 1000"),
    ("columns = 2", "columns = 0", "must be at least 1"),
    ("rows = 1", "rows = 1000000000000", "the limit is 1 to 4,096"),
    ("rows = 1, ", "", "apertures.A.array lacks rows"),
    ("{ elements_m", "{ rows = 1, elements_m", "mixes the two forms"),
    ("apertures.B", "apertures.A", "Give each key and each table once"),
    ("apertures.B", 'apertures." "', "A name needs"),
    ("[prior]", "[simulation.truth.b]\n[prior]", "unknown aperture b. Did you mean B?"),
    ("[prior]", '[simulation]\nblocked = [["A", "Z"]]\n[prior]', "aperture Z. Choose from A, B"),
    (SETUP_TEXT, "# nothing", "is empty"),
    ("carrier", "\0\1\2", "not a text file"),
]


@pytest.mark.parametrize(("old", "new", "message"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_fault_gets_one_line_that_names_it(saved, old, new, message):
    with pytest.raises(InputError, match=r"\A[^\n]*lab\.toml[^\n]*\Z") as failure:
        load_setup(saved(SETUP_TEXT.replace(old, new)))
    assert message in str(failure.value)


def test_names_that_look_alike_are_refused():
    text = named("é").replace("apertures.A", f'apertures."{unicodedata.normalize("NFD", "é")}"')
    with pytest.raises(InputError, match="both read"):
        parse_setup(text, "x")


def test_limits_on_apertures_and_file_size(saved):
    many = "".join(f"[apertures.n{i}]\narray.elements_m = [[0, 0, 0]]\n" for i in range(1025))
    with pytest.raises(InputError, match="1,025 entries; the limit"):
        parse_setup(f"carrier_hz = 6e9\n{many}", "x")
    with pytest.raises(InputError, match="limit of 16 MiB"):
        load_setup(saved(b"#" * (2**24 + 1)))


def test_bounds_may_be_open_and_are_overridden_key_by_key():
    setup = parse_setup(SETUP_TEXT + "prior = { position_max_m = [1, 1, -1] }", "x")
    prior = setup.prior_of("B")
    assert (prior.position_min_m, prior.position_max_m) == ((-2.5, -2.5, -1), (1, 1, -1))
    assert prior.clock_offset_min_s is None


def test_another_table_gets_the_same_messages_and_paths(tmp_path):
    class Options(Table):
        cable: SetupPath

    assert check_table(Options, {"cable": "a.s2p"}, "x", folder=tmp_path).cable == str(
        tmp_path / "a.s2p"
    )
    with pytest.raises(InputError, match=r"x: unknown key radio\.cabel\. Did you mean cable"):
        check_table(Options, {"cabel": ""}, "x", at=("radio",))
