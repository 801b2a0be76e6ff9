from hwsync.model.results import LinkFit
from hwsync.report.links import links_section


def test_rows_receive_and_columns_transmit():
    fits = [
        LinkFit("C", "A", "used", snr_db=3.0, direct_fraction=0.5, paths=2),
        LinkFit("B", "A", "used", snr_db=7.0, direct_fraction=0.9, paths=1),
        LinkFit("B", "C", "blocked", direct_fraction=0.0, paths=4),
    ]
    snr, share, _ = links_section(["A", "B", "C"], fits).parts
    assert snr["layout"]["yaxis"]["ticktext"] == ["B", "C"]
    assert snr["layout"]["xaxis"]["ticktext"] == ["A", "C"]
    assert snr["data"][0]["z"] == [[7, None], [3, None]]
    assert share["data"][0]["z"] == [[90, 0], [50, None]]
    assert {"x": 1, "y": 0, "text": "blocked", "showarrow": False} in snr["layout"]["annotations"]
