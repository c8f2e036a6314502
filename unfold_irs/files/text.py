"""Text files, as editors and spreadsheets save them."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decoded(raw: bytes, errors: str = "strict") -> str:
    """``raw`` in UTF-8, or in the encoding that its byte-order mark gives.

    Raises:
        UnicodeError: if it is not text in that encoding.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    text = raw.decode(encoding, errors).rstrip("\x1a")
    if "\0" in text:
        raise UnicodeError
    return text
