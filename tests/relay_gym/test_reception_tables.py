"""Reception tables as simulators write them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from relay_gym import InputError
from relay_gym.scenario import load_with_findings

CURVE = [[-1, 0.1], [0, 0.5], [1, 0.98]]
BARS = """\
[trace]
# * Codec ----------------
#    ** Bits (K) = 32
# ------------------||-------------------------||---------
#       Noise       ||       Error rates       ||  Time
# --------|---------||------|-----|-----|------||---------
#   Es/N0 |   Eb/N0 ||  FRA |  FE | BER |  FER ||   ET/RT
#    (dB) |    (dB) ||      |     |     |      || (hhmmss)
# --------|---------||------|-----|-----|------||---------
    -1.00 |    2.00 ||  100 |  90 | 0.2 | 9e-1 || 00h00'00
     0.00 |    3.00 ||  200 | 100 | 0.1 | 5e-1 || 00h00'01
     1.00 |    4.00 || 5000 | 100 | 0.0 | 2e-2 || 00h00'09  x
# Done.
"""
TWO_CURVES = "mcs,snr_db,bler\n3,-1,1\n3,0,0.9\n3,1,0.4\n2,-1,0.9\n2,0,0.5\n2,1,0.02\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (tmp_path / "curve.txt").write_text(text)
        link = {"reception": "table", "table": tmp_path / "curve.txt", **keys}
        scenario, findings = load_with_findings("paper-one-relay", {"link": link})
        return np.array(scenario.link.table), " ".join(findings.notes)

    return read


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("-1 0.1\n0 0.5\n1 0.98\n", {}),
        ("-1 0.9\n0 0.5\n1 0.02\n", {}),
        ("PER,SINR (dB)\n0.02,1\n0.5,0\n0.9,-1\n", {}),
        ("snr,PDR (%)\n-1,10\n0,50\n1,98\n", {}),
        ("snr,loss\n-1,90%\n0,50%\n1,2%\n", {}),
        (BARS, {}),
        (
            "SNR;MCS;err0;trials0;err1;trials1\n-1;2;90;100;3;90\n0;2;50;100;0;50\n1;2;2;100;0;2\n2;2;0;0;0;0\n",
            {},
        ),
        (TWO_CURVES, {"where": {"mcs": 2}}),
        ("snr,bler_a,bler_b\n-1,1,0.9\n0,1,0.5\n1,1,0.02\n", {"columns": {"error_rate": "bler_b"}}),
        ("-1 9 10\n0 5 10\n1 1 50\n", {"columns": {"snr": 0, "errors": 1, "trials": 2}}),
    ],
    ids=range(10),
)
def test_every_layout_gives_the_same_curve(read, text, keys):
    assert_allclose(read(text, **keys)[0], CURVE)


@pytest.mark.parametrize(("name", "given"), [("SNR_dB", {}), ("x", {"snr": "x"})])
@pytest.mark.parametrize("turned", [False, True])
def test_a_matrix_of_curves_goes_with_its_vector_of_snrs(tmp_path, name, given, turned):
    curves = np.array([[1, 0.9, 0.4], [0.9, 0.5, 0.02]])
    savemat(tmp_path / "curves.mat", {name: [-1, 0, 1], "BLER": curves.T if turned else curves})
    link = {"reception": "table", "table": tmp_path / "curves.mat", "columns": {"error_rate": 1, **given}}
    assert_allclose(load_with_findings("paper-one-relay", {"link": link})[0].link.table, CURVE)


def test_counting_noise_is_pooled_and_reported(read):
    curve, notes = read("snr,errors,frames\n0,90,100\n1,40,100\n2,150,300\n3,0,100\n")
    assert_allclose(curve[:, 1], [0.1, 210 / 400, 210 / 400, 1])
    assert "moved 2 of 4 rows, by at most 0.075" in notes


def test_bit_errors_become_packet_errors(read):
    assert_allclose(read("snr,ber\n0,0.1\n1,0.01\n", bits=8)[0][:, 1], [0.9**8, 0.99**8])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TWO_CURVES, r"link.where = \{mcs = 2\}"),
        ("snr,bler_a,bler_b\n0,1,1\n1,0,0\n", "several columns may be `error_rate`"),
        ("snr,success\n0,0.9\n1,0.5\n2,0.1\n", "success must rise"),
        ("snr,success\n0,10\n1,90\n", "line 2.*percentages"),
        ("Eb/N0,BER,FER\n0,0.1,0.9\n1,0.01,0.1\n", "gives Eb/N0"),
        ("0 1 2\n1 2.5 3\n2 3 4\n", "no column may be `snr`"),
        ("mcs,snr,bler\n" + "".join(f"{i},{i - 5},{0.3 - i / 100}\n" for i in range(26)), "operating point"),
        ("".join(f"{i - 5} {0.1 - i / 1e4}\n" for i in range(26)), "stays near 0.9 at every SNR"),
    ],
    ids=range(8),
)
def test_an_unclear_table_is_refused_with_the_fix(read, text, message):
    with pytest.raises(InputError, match=f"curve.txt.*{message}"):
        read(text)
