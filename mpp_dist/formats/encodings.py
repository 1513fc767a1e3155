"""Reading text files as editors save them."""

import codecs

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """Text in the encoding that the bytes declare, and otherwise UTF-8.

    Raises UnicodeDecodeError for a legacy code page: only the caller knows whether a guess is safe.
    """
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # UTF-16 without a mark: our formats start with ASCII, so every other byte is zero.
    head = data[:4]
    if len(head) == 4 and head[0] and head[2] and not head[1] and not head[3]:
        return data.decode("utf-16-le")
    if len(head) == 4 and head[1] and head[3] and not head[0] and not head[2]:
        return data.decode("utf-16-be")
    return data.decode("utf-8")
