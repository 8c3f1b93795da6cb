"""`trihybrid patterns`: plot and summarise a set of patterns."""

from pathlib import Path

from omegaconf import DictConfig

from trihybrid_torch.cli.config import build
from trihybrid_torch.patterns import summarize
from trihybrid_torch.reporting.pattern_sheet import format_summary, save_sheet, save_summary


def run(settings: DictConfig, folder: Path) -> None:
    pattern = build(settings.patterns)
    summaries = summarize(pattern)
    save_summary(folder / "summary.csv", pattern, summaries)
    save_sheet(folder / "patterns.png", pattern, summaries)
    print(format_summary(pattern, summaries))
