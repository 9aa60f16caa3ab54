"""Notices whether a method reads its budget. If it never does, a longer run's first steps are those of a shorter."""

from typing import Any

#: What `params.steps` is where a method is built only to be looked at, and no budget is known yet.
NOMINAL_STEPS = 1000


class BudgetWatch:
    """Watches one method's parameters."""

    was_read = False

    def watched(self, params: Any) -> Any:
        """Returns a copy of a method's `Params` that tells this watch when `steps` is read, or all fields at once."""
        watch = self

        class Watched(type(params), defer_build=True):  # type: ignore[misc, call-arg]
            def __getattribute__(self, name: str) -> Any:
                if name in ("steps", "__dict__"):
                    watch.was_read = True
                return super().__getattribute__(name)

        copy = params.model_copy()
        object.__setattr__(copy, "__class__", Watched)
        return copy
