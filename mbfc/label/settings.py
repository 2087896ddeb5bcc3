"""What ``mbfc label`` tells the server's processes, through their environment."""

import json
import os
from dataclasses import asdict, dataclass, field

_VARIABLE = "MBFC_LABEL"


@dataclass(frozen=True)
class Settings:
    """What the server may serve. The defaults are the strictest.

    Attributes:
        uploads: The server's private temporary folder.
        origins: The other origins whose pages may use it.
        loopback: It listens on this machine only.
        bundles: The folders of the user's own bundles.
    """

    uploads: str | None = None
    origins: list[str] = field(default_factory=list)
    loopback: bool = True
    bundles: list[str] = field(default_factory=list)

    def environment(self) -> dict[str, str]:
        """Return the environment in which to start the server."""
        return {
            **os.environ,
            _VARIABLE: json.dumps(asdict(self)),
            "TMPDIR": self.uploads or "",  # MONAI Label stores each upload as a temporary file.
        }

    @classmethod
    def current(cls) -> "Settings":
        """Return the settings of this process."""
        return cls(**json.loads(os.environ.get(_VARIABLE, "{}")))
