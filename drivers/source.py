"""What a live source is, and whom it talks to."""

from typing import Literal, Protocol

from drivers.chunk import Chunk

LinkState = Literal["searching", "connecting", "starting", "streaming", "down"]

# Link events that cannot be mended. While they go on, the device has a `device_fault`.
SECOND_PATCH, INDEX_MISTAKE = "second_patch", "index_mistake"
# Where two patches send under one name, the later is delivered with this at the end of its name.
SECOND_PATCH_SUFFIX = "-second-patch"


class Sink(Protocol):
    """Takes what sources produce. Called on the event loop only; no call blocks or raises."""

    def deliver(self, chunk: Chunk) -> None: ...

    def reject(self, reason: str, device: str | None = None) -> None:
        """Count a message or frame that was skipped. `reason` is a word from a small fixed set."""

    def note(self, event: str, device: str, count: int = 1) -> None:
        """Count a link event that was mended: `repeat`, `reorder`, `reboot`, `wrap`, `reconnect`..."""

    def link(self, device: str, state: LinkState, detail: str = "") -> None:
        """Report a device's link. `detail` gives the cause and cure of a fault in plain words."""

    def position(self, device: str) -> tuple[str, int] | None:
        """The boot and next index of the device's latest stored session, so repeats show after a restart."""

    async def durable(self) -> None:
        """Return once everything delivered so far is stored, so that it may be acknowledged."""


class Source(Protocol):
    name: str  # for logs and metrics; holds no secret

    @property
    def ready(self) -> bool:
        """Whether data sent now would be received."""

    async def run(self, sink: Sink) -> None:
        """Deliver until cancelled, reconnecting as needed, and release the link on every way out."""
