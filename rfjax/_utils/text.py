"""Turning the bytes of a file into text, for all readers."""

from .checks import expect

# Unicode, and the code pages of Windows. Big5 and Thai are left to the user to name, since short
# European tables were taken for them.
ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig"),
    *(f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")),
    *(f"cp{page}" for page in (932, 949, *range(1250, 1258))),
    "gb18030",
)


class Decoder:
    """For one input, which may come in several pieces.

    `encoding` is the user's word for text that is not Unicode. Without it, chardet chooses.
    """

    def __init__(self, encoding: str | None = None) -> None:
        if encoding is not None:
            expect("encoding", encoding, str, "a name such as 'cp1252'")
            try:
                "a".encode(encoding)
            except (LookupError, UnicodeError):
                raise ValueError(
                    f"There is no encoding {encoding!r}. Give one such as cp1252 or cp1251."
                ) from None
        self.encoding = encoding
        self.code_page: str | None = None  # that was taken, if some text was not Unicode

    def __call__(self, raw: bytes, what: object = "it") -> str:
        """The text with Unix line ends, and without byte order marks or DOS's end mark."""
        import chardet

        found = chardet.detect(
            raw.removesuffix(b"\x1a"),
            max_bytes=len(raw) + 1,
            include_encodings=ENCODINGS,
            no_match_encoding=None,
            compat_names=False,
        )["encoding"]
        if found is None or not found.startswith(("ascii", "utf")):
            found = self.code_page = self.encoding or found
        if found is None:
            raise ValueError(f"{what} is damaged, or is not text. Save it as UTF-8.")
        try:
            text = raw.decode(found)
        except UnicodeError as error:
            raise ValueError(f"{what} is not in {found} ({error}). Save it as UTF-8.") from None
        return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")

    @property
    def hint(self) -> str:
        """What to append to a message about a name that was not found."""
        if self.code_page is None:
            return ""
        return (
            f" The file is not Unicode, and was read as {self.code_page}. If that spoils its "
            "names, give its code page with --encoding (in Python, encoding=)."
        )
