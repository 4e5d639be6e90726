"""The command group ``security``: certificates, trust lists and users."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from plantloop.cli import display
from plantloop.cli.options import PasswordFileOption, ask_password
from plantloop.core.errors import InputError, suggest
from plantloop.core.files import expand_home
from plantloop.protocol.security.passwords import hash_password, stored_password
from plantloop.protocol.security.users import User, UserRole, check_name, read_users, write_users

if TYPE_CHECKING:
    from plantloop.protocol.security.folder import SecurityFolder

security = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Make certificates, trust them, and manage users.",
)

_Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A security folder.")]
_AUTHORITY = (
    "it is marked as an authority's, but plantloop trusts exact certificates only: "
    "none that it has issued is trusted through it, so add each of those to the trust list"
)


@security.command()
def new(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="It gives the party its name.")],
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A name or address at which clients reach it. Repeatable."
        ),
    ] = None,
    pair: Annotated[
        list[Path] | None,
        typer.Option(metavar="DIR", help="Let it and this folder trust each other. Repeatable."),
    ] = None,
) -> None:
    """Make a security folder for a server or a client, with a certificate and its key."""
    from plantloop.protocol.security import certificates
    from plantloop.protocol.security.folder import SecurityFolder

    others = [_existing(path) for path in pair or ()]
    own = SecurityFolder(expand_home(folder))
    certificate = own.create(host or ())
    display.say(f"made {own.certificate}: {certificates.label(certificate)}")
    for other in others:
        own.trust(other.require())
        other.trust(certificate)
        display.say(f"{own.path} and {other.path} trust each other")


@security.command()
def trust(
    folder: _Folder,
    certificate: Annotated[
        Path, typer.Argument(metavar="CERTIFICATE", help="A DER or PEM file, or a security folder.")
    ],
) -> None:
    """Put another party's certificate on a folder's trust list. That takes effect at once."""
    from plantloop.protocol.security import certificates

    own = _existing(folder)
    path = expand_home(certificate)
    theirs = _existing(path).require() if path.is_dir() else certificates.read(path)
    if problem := certificates.validity_problem(theirs, datetime.now(UTC)):
        remark = f"; {_AUTHORITY}" if certificates.is_authority(theirs) else ""
        raise InputError(f"the certificate {certificates.label(theirs)} {problem}{remark}")
    own.trust(theirs)
    display.say(f"{own.path} trusts {certificates.label(theirs)}")
    if certificates.is_authority(theirs):
        display.say(_AUTHORITY)


@security.command()
def user(
    folder: _Folder,
    name: Annotated[str, typer.Argument(metavar="NAME")],
    role: Annotated[
        UserRole | None, typer.Option(help="Needed for a new user. Each includes those before it.")
    ] = None,
    password_file: PasswordFileOption = None,
) -> None:
    """Add a user to a server's folder, or give one a new password and role, ending its sessions."""
    path = _existing(folder).users
    check_name(name)
    known = read_users(path).get(name)
    if (role := role or (known and known.role)) is None:
        raise InputError(f"'{name}' is a new user; add --role {', '.join(UserRole)}")
    if (password := stored_password(password_file)) is None:
        password = ask_password(f"New password of {name}: ")
        if ask_password("Once more: ") != password:
            raise InputError("the two passwords differ; nothing has changed")
    entry = User(role, hash_password(password))
    # Read again, in case another command has added a user while this one was asking.
    write_users(path, read_users(path) | {name: entry})
    display.say(f"{'changed' if known else 'added'} user '{name}' with the role {role}")


@security.command()
def remove(
    folder: _Folder,
    user: Annotated[str | None, typer.Option(metavar="NAME", help="The user to remove.")] = None,
    certificate: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The name or fingerprint of the one to remove."),
    ] = None,
) -> None:
    """Remove a user or a trusted certificate. A running server ends their sessions at once."""
    own = _existing(folder)
    if user is not None and certificate is None:
        users = read_users(own.users)
        if users.pop(user, None) is None:
            raise InputError(f"{own.path} has no user '{user}'; {suggest(user, users)}")
        write_users(own.users, users)
        display.say(f"removed user '{user}'")
    elif certificate is not None and user is None:
        display.say(f"{own.path} no longer trusts {own.distrust(certificate)}")
    else:
        raise InputError("give either --user NAME or --certificate NAME")


@security.command()
def show(folder: _Folder) -> None:
    """List a folder's certificate, those that it trusts or has rejected, and its users."""
    from plantloop.protocol.security import certificates
    from plantloop.protocol.security.folder import listed

    own = _existing(folder)
    users = read_users(own.users)
    for group, found in (
        ("own", {own.certificate: own.require()}),
        ("trusted", listed(own.trusted)),
        ("rejected", listed(own.rejected)),
    ):
        for path, each in found.items():
            problem = certificates.validity_problem(each, datetime.now(UTC))
            state = problem or f"valid until {each.not_valid_after_utc:%Y-%m-%d}"
            if certificates.is_authority(each):
                state += ", an authority's (what it has issued is not trusted through it)"
            where = f", in {path}" if group == "rejected" else ""
            display.say(f"{group:9}{certificates.label(each)}, {state}{where}")
    for name, entry in users.items():
        display.say(f"{'user':9}'{name}', {entry.role}")


def _existing(path: Path) -> "SecurityFolder":
    from plantloop.protocol.security.folder import SecurityFolder

    folder = SecurityFolder(expand_home(path))
    folder.require()
    return folder
