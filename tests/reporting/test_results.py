import json
from dataclasses import fields

import pytest
import torch

from trihybrid_torch import InputError, solve
from trihybrid_torch.reporting import load_result
from trihybrid_torch.reporting.table import format_table


@pytest.fixture(scope="module", params=[(2, 2, 8), (3, 2, 2, 8, 4)], ids=["fixed", "batch"])
def solution(request):
    generator = torch.Generator().manual_seed(0)
    h = 1e-5 * torch.randn(request.param, dtype=torch.complex128, generator=generator)
    return solve(h, solver="paper", max_iterations=2)


def test_a_stored_run_reads_back_the_same(tmp_path, solution):
    summary = solution.summary()
    solution.save(tmp_path)
    result = load_result(str(tmp_path))
    assert result.summary == summary
    assert result.solution.backend == solution.backend == "numba"
    for field in (x for x in fields(solution) if x.name != "backend"):
        stored, original = (getattr(each, field.name) for each in (result.solution, solution))
        torch.testing.assert_close(stored, original, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("result.json", None, "finished solve"),
        ("result.json", "{", "not JSON"),
        ("result.json", "[]", "not written by"),
        ("result.json", json.dumps({"format_version": 2}), "Upgrade"),
        ("solution.npz", None, "missing or damaged"),
        ("solution.npz", "PK\x03\x04", "missing or damaged"),
    ],
)
def test_a_damaged_or_newer_run_is_refused(tmp_path, solution, name, content, message):
    solution.save(tmp_path)
    (tmp_path / name).unlink()
    if content:
        (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        load_result(tmp_path)


def test_the_table_puts_each_figure_in_its_column():
    summary = {"rate": 6, "rate_digital": 8, "user_rates": [1e-4], "user_rates_digital": [2]}
    summary |= {"upper_bound": 9, "rate_fixed": 0, "rate_digital_fixed": 5}
    summary |= {"iterations": 400, "converged": False, "seconds": 1.5}
    assert [" ".join(line.split()) for line in format_table(summary).splitlines()] == [
        "Rate, bit/s/Hz digital hybrid",
        "weighted sum 8.000 6.000",
        "user 1 2.000 1.00e-04",
        "upper bound 9.000",
        "fixed antennas 5.000 0.000",
        "gain over fixed +60.0% -",
        "",
        "400 iterations (stopped at the limit), 1.50 s",
    ]
