"""The binary patch message on a serial port or a Nordic UART."""

from drivers.protocols.decoder import Decoder, Options, Output, Skip
from drivers.protocols.patch_message import FrameParser


class PatchDecoder(Decoder):
    hint = "the firmware must send binary patch frames; on a serial port check baud"

    def __init__(self, options: Options) -> None:
        self._reasons: list[str] = []
        self._parser = FrameParser("", self._reasons.append)

    def feed(self, data: bytes, characteristic: str = "") -> list[Output]:
        outputs: list[Output] = [*self._parser.feed(data), *map(Skip, self._reasons)]
        self._reasons.clear()
        return outputs
