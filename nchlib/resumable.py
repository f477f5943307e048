from typing import Any


class Resumable:
    """Something whose memory goes into checkpoints: the attributes named in SAVED."""

    SAVED: tuple[str, ...] = ()

    def state(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in self.SAVED}

    def restore(self, state: dict[str, Any]) -> None:
        for key in self.SAVED:
            if key in state:  # an earlier format may lack it
                setattr(self, key, state[key])
