"""Result files, tables and plots. Only the modules that draw import Matplotlib."""

from trihybrid_torch.reporting.results import Result, load_result

__all__ = ["Result", "load_result"]
