"""A user's controller from the command line."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self, cast

from flexloop.agents.tso.policy.custom import UserController, described, name_of
from flexloop.errors import InputError
from flexloop.scenarios.user_files import new_module, read_source
from flexloop.settings import suggestion


@dataclass(frozen=True)
class ControllerFile:
    """It holds the source, so that a sweep's workers need not have the file."""

    path: str
    name: str  # of the class
    source: bytes = field(repr=False)

    @classmethod
    def read(cls, reference: str) -> Self:
        path, _, name = reference.rpartition(":")
        if not path or not name.isidentifier():
            raise InputError(f"--controller: {reference!r} is not FILE.py:CLASS, such as cap.py:Cap.")
        source = read_source("--controller", path)
        return cls(str(Path(path).resolve()), name, source)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.name.encode() + b"\0" + self.source).hexdigest()

    def create(self) -> UserController:
        """Runs the file as a module, which may import its neighbours, and calls the class without arguments."""
        module = new_module(f"flexloop_controller_{self.digest[:12]}", path := Path(self.path))
        try:
            exec(compile(self.source, self.path, "exec"), vars(module))
            made = getattr(module, self.name)() if hasattr(module, self.name) else None
        except (Exception, SystemExit) as error:
            raise InputError(f"--controller: {path.name}:{self.name} raised {described(error)}.") from error
        if made is None:
            classes = [name for name, value in vars(module).items() if isinstance(value, type)]
            raise InputError(f"--controller: {path.name} has no class {self.name}.{suggestion(self.name, classes)}")
        name_of(made)
        return cast(UserController, made)
