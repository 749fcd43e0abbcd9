"""Which node serves a key."""

from __future__ import annotations

from dlock._net.settings import Address


class Topology:
    """One standalone server. Other deployments override what differs."""

    name = "standalone"
    sharded = False  # whether a channel lives in a hash slot, as a key does

    def __init__(self, address: Address) -> None:
        self._address = address

    def locate(self, key: bytes) -> Address:
        return self._address

    def primaries(self) -> list[Address]:
        return [self._address]
