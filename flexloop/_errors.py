"""The two ways in which flexloop fails."""


class InputError(ValueError):
    """A grid, profile or scenario cannot be used. Raised before anything runs; `problems` lists the reasons."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class RunError(RuntimeError):
    """A run broke off."""
