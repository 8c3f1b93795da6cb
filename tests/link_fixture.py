import pytest


@pytest.fixture(scope="session")
def modem():
    """The default modem. A test of `link=nr` asks for it, to be skipped without the extra."""
    from trihybrid_torch.channels.sionna_phy import has_sionna_phy
    from trihybrid_torch.link.modem import NRLink, modem_of

    if not has_sionna_phy():
        pytest.skip("the extra `link` is not installed")
    return modem_of(NRLink())
