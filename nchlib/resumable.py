"""The base class of objects whose state is saved in checkpoints."""

from typing import Any


class Resumable:
    """An object that can be saved in a checkpoint. `SAVED` names the attributes to store."""

    SAVED: tuple[str, ...] = ()

    def state(self) -> dict[str, Any]:
        """The attributes named in `SAVED`, to be written to a checkpoint."""
        return {key: getattr(self, key) for key in self.SAVED}

    def restore(self, state: dict[str, Any]) -> None:
        """Set the attributes from a dictionary that `state` returned."""
        for key in self.SAVED:
            if key in state:  # a checkpoint from an earlier release may lack it
                setattr(self, key, state[key])
