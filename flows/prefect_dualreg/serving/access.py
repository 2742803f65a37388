"""Who may use the servers that we start. By default Prefect's answer every account, and any page in a browser."""

import os
import secrets
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from prefect.settings import get_current_settings, temporary_settings

PASSWORD_FILE = "dualreg-password"
OWNER_ONLY = 0o600


def prefect_home() -> Path:
    home = get_current_settings().home
    home.mkdir(parents=True, exist_ok=True)
    return home


def new_password() -> str:
    return f"dualreg:{secrets.token_urlsafe()}"


def _users_password() -> tuple[str, str] | None:
    settings = get_current_settings()
    if (given := settings.server.api.auth_string) is not None:
        return given.get_secret_value(), "PREFECT_SERVER_API_AUTH_STRING"
    if (given := settings.api.auth_string) is not None:
        return given.get_secret_value(), "PREFECT_API_AUTH_STRING"
    return None


def stored_password() -> tuple[str, str]:
    """Returns it, and where a person finds it. It outlasts a restart, so that browsers and scripts stay signed in."""
    if given := _users_password():
        return given
    path = prefect_home() / PASSWORD_FILE
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, OWNER_ONLY), "r+", encoding="utf-8") as file:
        if not (password := file.read().strip()):
            file.write(password := new_password())
    return password, str(path)


def guarded(password: str, origins: list[str]) -> AbstractContextManager[Any]:
    """The settings of a server and its clients, where the user has set none."""
    password = given[0] if (given := _users_password()) else password
    defaults: dict[Any, object] = {
        "server.api.auth_string": password,
        "api.auth_string": password,
        "server.api.cors_allowed_origins": ",".join(origins),
    }
    return temporary_settings(set_defaults=defaults)
