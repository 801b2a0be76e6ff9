import numpy as np
import pytest

from hwsync.model.errors import InputError
from hwsync.model.results import ApertureEstimate, SnapshotEstimate
from hwsync.recordings.pose_csv import read_poses
from hwsync.recordings.result_csv import ResultCsvWriter

NAMES = ("A", "Süd", "#1", "=B")
HEADER = "snapshot,aperture,x_m,y_m,z_m"


@pytest.fixture
def read(tmp_path):
    def poses(text, encoding="utf-8"):
        (tmp_path / "poses.csv").write_bytes(text.encode(encoding))
        return read_poses(tmp_path / "poses.csv", NAMES, snapshots=5)

    return poses


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (f"{HEADER}\n3,Süd,1234.5,-0.25,2", "utf-8-sig"),
        (
            "sep=;\r\nSurvey\r\n\r\nZ (m);Aperture;X (m);Y (m);Snapshot;\r\n"
            "2;Süd;1.234,5;-0,25;3;\r\n;;;;;",
            "cp1252",
        ),
        (f"{HEADER}\n3.0, Süd ,1234.5,\N{MINUS SIGN}.25,2\n{HEADER}".replace(",", "\t"), "utf-16"),
        (f'# {HEADER}\n# a remark\n3,"Süd","1,234.5",-25e-2,2\n', "cp850"),
    ],
)
def test_every_way_to_save_it_reads_alike(read, text, encoding):
    [(index, poses)] = read(text, encoding).items()
    assert (index, list(poses["Süd"].position_m)) == (3, [1234.5, -0.25, 2])
    assert (poses["Süd"].orientation_deg, poses["Süd"].clock_offset_s) == (None, None)


def test_a_name_that_looks_like_a_comment(read):
    assert list(read("aperture,snapshot,x_m,y_m,z_m\n#1,0,1,2,3")[0]) == ["#1"]


def test_the_results_csv_is_read_without_what_is_not_ok(tmp_path, caplog):
    apertures = {
        name: ApertureEstimate(status, np.array([1, 2, 3.5]), np.array([9, 8, 7]), 2e-9, np.eye(7))
        for name, status in (("=B", "ok"), ("A", "ambiguous"))
    }
    with ResultCsvWriter(tmp_path / "r.csv") as writer:
        writer.append(SnapshotEstimate(apertures), 4)
    [(name, pose)] = read_poses(tmp_path / "r.csv", NAMES)[4].items()
    assert (name, *pose.position_m, *pose.orientation_deg) == ("=B", 1, 2, 3.5, 9, 8, 7)
    assert pose.clock_offset_s == 2e-9
    assert "left out 1 row" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("snapshot,aperture,x_mm,y_mm,z_mm\n0,A,1,2,3", "lacks the column x_m"),
        (f"{HEADER}\n0,a,1,2,3", "line 2: the setup has no aperture 'a'. Did you mean A"),
        (f"{HEADER}\n5,A,1,2,3", "from 0 to 4"),
        (f"{HEADER}\n0.5,A,1,2,3", "snapshot is 0.5"),
        (f"{HEADER}\n0,A,1,2,3\n0,A,1,2,4", "line 3: A in snapshot 0 has another pose on line 2"),
        (f"{HEADER}\n0,A,1,5,2,3", "or decimal commas"),
        (f"{HEADER}\n0,A,1,2", "a lost cell"),
        (f"{HEADER}\n0,A,1 m,2,3", "x_m is '1 m'"),
        (f'{HEADER}\n0,A,"1,234",2,3', "decimals or thousands"),
        (f'{HEADER}\n0,A,"0,5",2.5,3', "one kind of decimal mark"),
        (f'{HEADER},reason\n0,A,1,2,3,"open\n1,A,1,2,3,x', "Close its quote"),
        (f"{HEADER},yaw_deg\n0,A,1,2,3,40", "give all of yaw_deg"),
        (HEADER, "no rows"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
