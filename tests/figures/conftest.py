import csv

import pytest

from trihybrid_torch.cli.main import main

SMALL_CELL = ("channel=random", "channel.tx_array=[3,4]", "channel.users=2", "channel.paths=4")


@pytest.fixture(scope="session")
def small_cell():
    """Overrides for a cell, and a stop rule, with which a solve takes a moment."""
    return [*SMALL_CELL, "solver.max_iterations=3"]


@pytest.fixture(scope="session")
def read_rows():
    def read(path):
        with path.open(newline="", encoding="utf-8-sig") as file:
            return list(csv.DictReader(file))

    return read


@pytest.fixture(scope="session")
def whole_set(tmp_path_factory, small_cell):
    """The folder of one run of every figure, beside reference curves with awkward names."""
    folder = tmp_path_factory.mktemp("figures")
    reference = folder / "<b>theirs.csv"
    reference.write_text(
        "figure,curve,x,y\npower,$\\bad{$,0,5\npower,$\\bad{$,10,6\n"
        "rho,Rate,0.5,7\nrho,Negative energy,0.5,2\nconvergence,_theirs,1,3\n"
    )
    grid = "power_dbm=[-10,0]", "rf_chains=[4,8]", "antennas=[6,12]", "rho=[0.1,1]"
    grid += "csi_error=[0.2]", "seed=[0,1]", "count=[4]"
    arguments = [*small_cell, *(f"grid.{values}" for values in grid), "cells=2", "element=5"]
    arguments += [f"reference_path={reference}", f"out={folder / 'out'}"]
    assert main(["figures", *arguments]) == 0
    return folder / "out"
