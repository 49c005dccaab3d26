"""`Stream`: counts of fixed size that take a sampler's draws as they come."""

from jaxkde._streaming.start import StreamLayout
from jaxkde._streaming.stream import Stream
from jaxkde._streaming.tally import Bins, Tally, blocks_for

__all__ = ["Bins", "Stream", "StreamLayout", "Tally", "blocks_for"]
