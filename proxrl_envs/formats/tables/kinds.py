"""What kind of file this is. Its first bytes tell, for endings often lie."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

HEAD = 512  # bytes that are enough to tell
_KINDS = {
    "parquet": rb"PAR1",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\0",
    "tar": rb".{257}ustar(\x0000|  \0)",
    "stata": rb"<stata_dta>|[\x67-\x73][\x01\x02]\x01",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIBRARY ",
    "xport8": rb"HEADER RECORD\*{7}LIBV8 ",
    "spss": rb"\$FL[23]@\(#\)",
}
_REFUSED = {
    rb"RD[ABX][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n": (
        'this is an R data file. Export its table from R: write.csv(readRDS("log.rds"), "log.csv", row.names = FALSE); '
        'for an .RData or .rda file, load("log.RData") first, and give write.csv the name of the table'
    ),
    rb"\xd0\xcf\x11\xe0": "this is an old .xls or a password-protected workbook; save it as .xlsx or CSV",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": "this is an OpenDocument file; save it as .xlsx or CSV",
    rb"\*\*COMPRESSED\*\* ": "this file is from SAS's PROC CPORT, which only SAS reads; export it as CSV",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "this is a 7z, RAR or Zstandard archive; unpack it first",
    rb"ARROW1\0": "this is a Feather file; save it as Parquet, or in Python read it with pandas.read_feather",
    rb"\x80[\x04\x05]\x95": "this is a pickle, and loading one runs its code; save the table as Parquet or CSV",
}


def kind_of(head: bytes) -> str:
    """A key of `_KINDS`, or "text". A kind that is known and cannot be read is refused, with what to do."""
    for pattern, advice in _REFUSED.items():
        if re.match(pattern, head, re.DOTALL):
            raise ValueError(advice)
    return next((kind for kind, pattern in _KINDS.items() if re.match(pattern, head, re.DOTALL)), "text")


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Decoders report damage with errors of many unrelated types."""
    try:
        yield
    except (MemoryError, ImportError):
        raise
    except Exception as error:
        raise ValueError(f"this is not {kind}, or is damaged or cut off ({str(error).strip()})") from error
