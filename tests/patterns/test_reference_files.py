"""The reference material's pattern files, against the values that come with them."""

import pytest

from trihybrid_torch.patterns import read_network, read_patterns, summarize

UP, KEEP, PAIR = {"boresight": "+z"}, {"efficiency": "keep"}, {"cuts": "horizontal_vertical"}
CARDIOID = {"peak_dbi": 4.77, "theta_deg": 90, "phi_deg": 0, "vertical_width_deg": 131}
FILES = {
    "small/cardioid_cuts.csv": (PAIR, CARDIOID),
    "small/rear_null.msi": (KEEP, {"peak_dbi": 6, "phi_deg": 0, "horizontal_width_deg": 90}),
    "small/two_pol.uan": (UP, CARDIOID),
    "small/hfss_two_traces.csv": (UP, {"peak_dbi": 6.9, "horizontal_width_deg": 67}),
    "small/chamber_*.csv": ({**PAIR, "frequency_hz": 3.2e9}, {"vertical_width_deg": 77}),
    "small/one_cut.ffe": ({"cuts": "horizontal"}, CARDIOID),
    "small/short_keyword.ffd": ({**UP, "frequency_hz": 3e9}, CARDIOID),
    "small/one_nan.mat": ({}, CARDIOID),
    "small/square_grid.npz": ({"boresight": "+x"}, {**CARDIOID, "theta_deg": 30, "phi_deg": 90}),
    "small/chamber_two_pol.txt": ({**UP, "angles": ["theta", "phi"], "scale": "db"}, CARDIOID),
    "small/radio_mobile.ant": ({}, CARDIOID),
    "small/nec.out": ({}, CARDIOID),
    "small/polar.cut": (UP, CARDIOID),
    "small/atoll.txt": (KEEP, CARDIOID),
    "small/splat.az": ({"cuts": "horizontal"}, CARDIOID),
    "small/mixed_tab_space.txt": ({"cuts": "horizontal"}, CARDIOID),
    "small/hfss_folder": (UP, CARDIOID),
    "small/nf2ff.h5": (UP, CARDIOID),
    "small/dipole.qdant": ({}, {"peak_dbi": 1.76}),
    "small/horizontal_dipole_cut.ffe": ({**KEEP, "cuts": "horizontal"}, {"peak_dbi": 1.76}),
    "small/struct.mat": ({}, CARDIOID),
    "real/kathrein.msi": (KEEP, {"peak_dbi": 5.25, "theta_deg": 92, "vertical_width_deg": 111}),
    "real/huawei_y1.msi": (KEEP, {"peak_dbi": 16.87 + 2.15}),
    "real/fsm.ffd": ({**UP, "frequency_hz": 3.15e9, "missing": "zero"}, {"peak_dbi": 8.46}),
    "real/exportelement_1.ffd": (UP, {"peak_dbi": 6.61}),
    "real/pyaedt_farfield_3d.npz": ({**UP, **KEEP}, {"peak_dbi": 3.13}),
}


@pytest.mark.filterwarnings("ignore:.*neighbours")
@pytest.mark.parametrize("name", FILES)
def test_a_file_has_its_stated_values(shared, name):
    chosen, right = FILES[name]
    (summary,) = summarize(read_patterns(shared / "files" / name, **chosen))
    for figure, value in right.items():
        assert getattr(summary, figure) == pytest.approx(value, abs=0.1 if "dbi" in figure else 1)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("folder", "touchstone"),
    [
        ("common_origin", "touchstone/information.ts"),
        ("hfss_indexed", "touchstone/option_order.s2p"),
        ("hfss_indexed/*.ffd", "touchstone/option_short.s2p"),
        ("pyaedt_folder", "touchstone/option_r_first.s2p"),
    ],
)
def test_the_pair_of_dipoles(shared, gain_db, folder, touchstone):
    small, chosen = shared / "files/small", {**KEEP, "boresight": "+x", "input_power_w": 1}
    network = read_network(small / "pair" / folder, small / touchstone, [-60, 0, 60], **chosen)
    gains = [gain for state in range(3) for gain in gain_db(network, 90, [0, 180], state)]
    assert gains == pytest.approx([4.01, 4.42, 5.73, -2.13, 3.97, -6.17], abs=0.01)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("result", ["gain", "directivity"])
def test_fekos_ports(shared, result):
    folder, chosen = shared / "files/small/feko_ports", {**KEEP, "input_power_w": 0.0025}
    loads = [-100, "short"]
    network = read_network(folder / result, folder / "antenna.s2p", loads, boresight="+x", **chosen)
    assert [x.peak_dbi for x in summarize(network)] == pytest.approx([5.68, 3.83], abs=0.01)
