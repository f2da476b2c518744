"""flexloop keys"""

import tempfile
from pathlib import Path
from typing import Annotated

import typer

from flexloop.errors import InputError


def keys(name: Annotated[Path, typer.Argument(metavar="NAME", help="The files' path, without an ending.")]) -> None:
    """Make a CURVE key pair: NAME.key to hand to the other side, and NAME.key_secret to keep."""
    from zmq.auth import create_certificates

    public, secret = Path(f"{name}.key"), Path(f"{name}.key_secret")
    try:
        if taken := [path for path in (public, secret) if path.exists()]:
            raise InputError(f"{taken[0]} exists, and a key is never overwritten.")
        # Nobody else can enter this folder, so the secret is never open to others.
        with tempfile.TemporaryDirectory(dir=secret.parent) as folder:
            made_public, made_secret = map(Path, create_certificates(folder, "new"))
            made_secret.chmod(0o600)
            made_public.rename(public)
            made_secret.rename(secret)
    except OSError as error:
        raise InputError(f"Cannot write {secret}: {error.strerror or error}.") from error
    print(f"Wrote {public} and {secret}")
