"""Example 1 of Tuo and Wu, against values computed apart from calframe."""

import re

import pytest
from matplotlib.image import imread

COMPUTED = {
    "eigenvalue 1": (1.3041933, "1.546"),
    "eigenvalue 2": (0.5359573, "0.398"),
    "KO's sum of squares, code 1": (15.335150, "12.594"),
    "KO's sum of squares, code 2": (37.316404, "57.908"),
    "KO's sum of squares, code 3": (17978.6477, "17978.65"),
    "L2 distance, code 1": (20**0.5, "sqrt(20)"),
    "L2 distance, code 2": (20**0.5, "sqrt(20)"),
    "L2 distance, code 3": (1.0, "1"),
}
LIKELIHOODS = {1: (26.648, 21.757, -12.219), 6: (-9.783, -11.867, -3.479)}


def test_the_example_gives_the_numbers_the_choices_and_both_figures(cli, tmp_path):
    reply = cli("example", "paper")
    assert reply.code == 0, reply.err
    lines = reply.out.splitlines()
    table = {cells[0]: cells[1:] for cells in (re.split(r"\s{2,}", line) for line in lines)}
    for quantity, (computed, printed) in COMPUTED.items():
        assert float(table[quantity][0]) == pytest.approx(computed, rel=2e-7)
        assert table[quantity][1] == printed
    for phi, values in LIKELIHOODS.items():
        for code, value in enumerate(values, 1):
            (shown,) = table[f"log-likelihood, code {code}, phi={phi}"]
            assert float(shown) == pytest.approx(value, abs=5e-4)
    assert "1.5446631" in reply.out
    assert "0.3972492" in reply.out
    assert dict(re.findall(r"^(.+) chooses code (\d)", reply.out, re.MULTILINE)) == {
        "KO with phi=1": "1",
        "KO with phi estimated": "1",
        "KO with phi=6": "3",
        "L2": "3",
    }
    (folder,) = (tmp_path / "cwd" / "outputs").iterdir()
    for name in ("discrepancies.png", "likelihood.png"):
        assert imread(folder / name).std() > 0


def test_the_list_of_examples_sums_up_the_paper_and_the_linear_problem(cli):
    listing = cli("example").out
    assert re.search(r"paper +Example 1 of Tuo and Wu", listing)
    assert re.search(r"linear +Plumlee's linear problem", listing)
