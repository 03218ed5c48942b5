"""Recognising URLs, and showing them without the parts that may be secret. This imports no network library."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import SplitResult, unquote, urlsplit

from hpxtool.choices import PathLike

# `pathlib` turns the two slashes of a URL into one.
_START = re.compile(r"(https?):/+|([a-z][a-z0-9+.-]+)://", re.IGNORECASE)
_IN_TEXT = re.compile(rf"\b(?:{_START.pattern})\S*[^\s.,:)'\"]", re.IGNORECASE)


def is_url(path: PathLike) -> bool:
    return _START.match(os.fspath(path)) is not None


def split_url(url: PathLike) -> SplitResult | None:
    """Return the parts of a URL, or None if it is malformed, so that its password cannot be told from its path."""
    try:
        parts = urlsplit(_START.sub(r"\1\2://", os.fspath(url).strip(), count=1))
        return parts if parts.hostname and parts.port != 0 else None
    except ValueError:
        return None


def shown_url(url: PathLike) -> str:
    """Return a URL without its user name, password, query and fragment."""
    if (parts := split_url(url)) is None:
        return "the URL"
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


def without_secrets(text: str, known: Iterable[str] = ()) -> str:
    """Apply `shown_url` to each URL in a message. A URL that has spaces is found only if it is `known`."""
    for url in known:
        text = text.replace(url, shown_url(url))
    return _IN_TEXT.sub(lambda match: shown_url(match[0]), text)


def base_name(path: PathLike) -> str:
    """Return the last part of a path or a URL. The absolute path gives a name to a folder such as `..`."""
    if is_url(path):
        return Path(unquote(shown_url(path))).name
    return Path(os.path.abspath(path)).name  # noqa: PTH100 (resolve would follow links)
