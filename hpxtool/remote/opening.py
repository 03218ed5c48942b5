"""Finding out whether a URL names a file or a folder. A folder is known by its marker files, such as zarr.json."""

import re
from collections.abc import Sequence

from hpxtool.choices import PathLike
from hpxtool.errors import InputError
from hpxtool.io.folders import Folder
from hpxtool.io.input import FormatCheck, InputFile, Spooler, unpacked
from hpxtool.remote.client import Client, RefusedError
from hpxtool.remote.files import open_remote_file
from hpxtool.remote.folders import RemoteFolder

_FOLDER_ENDINGS = ("/", ".zarr")
_WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype html|html|head)", re.IGNORECASE)
_SIGNATURE_BYTES = 256


def open_url(
    url: PathLike, spooler: Spooler, check_format: FormatCheck, markers: Sequence[str], *, whole: bool
) -> InputFile | Folder:
    """Return the file at a URL, or else the folder there if it has one of the files `markers`."""
    client = Client(url, spooler.stack, spooler.max_size, progress=spooler.progress)
    is_like_folder = client.name.lower().endswith(_FOLDER_ENDINGS)
    if is_like_folder and (folder := _find_folder(client, spooler, markers)):
        return folder
    try:
        file = open_remote_file(client, spooler, whole=whole)
    except RefusedError as error:
        file, failure = None, InputError(str(error))
    else:
        failure = InputError(f"Cannot read {client.name}: the server answered 404 (Not Found).")
    if file and _WEB_PAGE.match(file.read(0, _SIGNATURE_BYTES)):
        failure = InputError(
            f"{client.name} is a web page, such as a login form or a listing. Give the URL of the data."
        )
    elif file and file.size:
        return unpacked(file, check_format)
    elif file:
        failure = InputError(f"{client.name} is empty.")
    if not is_like_folder and (folder := _find_folder(client, spooler, markers)):
        return folder
    raise failure


def _find_folder(client: Client, spooler: Spooler, markers: Sequence[str]) -> Folder | None:
    folder = RemoteFolder(client, spooler.stack)
    folder.prefetch(markers)
    for marker in markers:
        try:
            content = folder.read(marker, _SIGNATURE_BYTES)
        except RefusedError:
            content, folder.refuses_missing_files = None, True
        if content is not None and not _WEB_PAGE.match(content):
            folder.marker = marker
            return folder
    return None
