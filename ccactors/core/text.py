"""Decodes text files as editors and spreadsheets save them."""

import codecs
import logging
from pathlib import Path

from ccactors.core.errors import SettingError


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark; failing those, Windows code page 1252."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SettingError(f"cannot read {path}: {error.strerror}") from None
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw.count(0) > len(raw) / 4:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        logging.getLogger("ccactors").warning(
            "ccactors: %s is not Unicode; reading it as Windows-1252. If names look wrong, save it as UTF-8",
            path,
        )
        return raw.decode("cp1252", errors="replace")
