"""Which spellings name the same team."""

import unicodedata


def team_key(team: str) -> str:
    """What is equal for "Red" and "red". The dashboard's `teamKey` follows the same rule."""
    return unicodedata.normalize("NFC", team).casefold()


def is_team_asked(team: str, asked: str | None) -> bool:
    """Whether a question about the team `asked`, or about everyone if that is None, takes in `team`."""
    return asked is None or team_key(team) == team_key(asked)
