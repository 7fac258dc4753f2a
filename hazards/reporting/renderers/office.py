"""What Word and Excel files share: both are ZIP archives of XML."""

import io
import re
from collections.abc import Mapping
from datetime import datetime
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

from hazards.reporting.grid import code_point, one_line

NO_DATE = datetime(1980, 1, 1)  # the earliest that ZIP can hold
_NOT_XML = re.compile(r"[\ud800-\udfff\ufffe\uffff]")


def xml_text(text: str) -> str:
    """The text on one line, with code points for the characters that XML forbids."""
    return _NOT_XML.sub(lambda match: code_point(match[0]), one_line(text))


def zipped(parts: Mapping[str, bytes]) -> bytes:
    """An archive without the time and system of its writing, so equal tables give equal bytes."""
    result = io.BytesIO()
    with ZipFile(result, "w") as archive:
        for name, content in parts.items():
            entry = ZipInfo(name, NO_DATE.timetuple()[:6])
            entry.create_system = 0
            archive.writestr(entry, content, ZIP_DEFLATED)
    return result.getvalue()
