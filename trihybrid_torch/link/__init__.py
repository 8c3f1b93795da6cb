"""From a precoder to the throughput of 5G NR, and designs for it. Needs the extra `link`."""

from trihybrid_torch.link.options import NRLink

__all__ = ["NRLink"]
