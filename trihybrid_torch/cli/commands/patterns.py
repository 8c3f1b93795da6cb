"""`trihybrid patterns`: plot and summarise a set of patterns."""

from pathlib import Path

from omegaconf import DictConfig

from trihybrid_torch.cli.cells.pattern_groups import build_patterns, what_was_read
from trihybrid_torch.patterns import ArrayNetwork, ElementPatterns, Pattern, summarize
from trihybrid_torch.patterns.loaded import LoadedPattern
from trihybrid_torch.reporting.pattern_sheet import format_summary, save_sheet, save_summary


def run(settings: DictConfig, folder: Path) -> None:
    """Print each state's figures, and write `summary.csv` and `patterns.png` to `folder`."""
    pattern = build_patterns(settings, "patterns")
    for line in what_was_read(settings, "patterns", pattern):
        print(line)
    if isinstance(pattern, ArrayNetwork):
        pattern = _of_middle_feed(pattern)
    if isinstance(pattern, ElementPatterns):
        print(f"{pattern.elements} elements with {len(pattern)} state(s) each, listed in order.")
        pattern = _listed(pattern)
    summaries = summarize(pattern)
    save_summary(folder / "summary.csv", pattern, summaries)
    save_sheet(folder / "patterns.png", pattern, summaries)
    print(format_summary(pattern, summaries))


def _of_middle_feed(network: ArrayNetwork) -> Pattern:
    """The embedded pattern of the feed nearest the middle, with all feeds in each state in turn."""
    feed = int((network.positions - network.positions.mean(0)).norm(dim=-1).argmin())
    print(f"The patterns are those of feed {feed + 1}, with all feeds in the same state.")
    fixed_arrays = (network.select(state) for state in range(len(network)))
    return ElementPatterns([x.embedded_patterns().patterns[feed] for x in fixed_arrays]).as_states()


def _listed(array: ElementPatterns) -> Pattern:
    """Every element's states as one set, with their files' names where they have them."""
    loaded = [x for x in array.patterns if isinstance(x, LoadedPattern)]
    if len(loaded) < array.elements:
        return array.as_states()
    return LoadedPattern(loaded, [source for x in loaded for source in x.sources])
