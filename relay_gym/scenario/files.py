"""Reading TOML and JSON as editors really save them, and writing TOML."""

import codecs
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from relay_gym.errors import InputError
from relay_gym.schema.values import DECIMAL_COMMA

MAX_BYTES = 2**24
MAX_DEPTH = 16
_TEXT_OR_COMMENT = re.compile(r"""("{3}|'{3})[\s\S]*?\1|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*""")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int, instead: str) -> bytes:
    try:
        with path.open("rb") as file:
            data = b"" if (too_big := path.stat().st_size > limit) else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror})") from None
    if too_big or len(data) > limit:
        raise InputError(f"{path}: larger than the limit of {limit // 2**20} MiB; {instead}")
    return data


def decode(data: bytes) -> str:
    """Text with Unix line ends. Only names and comments can differ between 8-bit code pages."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[:1] == b"\0" else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a\0")).replace("\xa0", " ")


def read_mapping(path: Path) -> dict[str, Any]:
    text = decode(read_bytes(path, MAX_BYTES, "put measured gains in a CSV or NPY file (channel.file)"))
    _refuse_deep_nesting(path, text)
    try:
        if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
            content = json.loads(text, object_pairs_hook=_without_repeats)
        else:
            content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {error}{_syntax_hint(text, str(error))}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: expected keys and values at the top level")
    return content


def _refuse_deep_nesting(path: Path, text: str) -> None:
    code = _TEXT_OR_COMMENT.sub("s", text)
    depth = 0
    for bracket in re.finditer(r"[][{}]", code):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_DEPTH:
            break
    if depth > MAX_DEPTH or re.search(rf"(?:\.[\w' \t-]+){{{MAX_DEPTH}}}", code):
        raise InputError(
            f"{path}: nested deeper than the limit of {MAX_DEPTH} levels; start from `relay-gym scenario new`"
        )


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in pairs:
        if key in result:
            raise ValueError(f"the key {key!r} is given twice; keep one")
        result[key] = value
    return result


def _syntax_hint(text: str, message: str) -> str:
    found = re.search(r"line (\d+)", message)
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    line = line.partition("#")[0].strip()[:80]
    value = re.split("[=:]", line)[-1].strip(" ,")
    if DECIMAL_COMMA.fullmatch(value):
        return f" in `{line}`; a decimal comma is ambiguous, write {value.replace(',', '.')}"
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return f" in `{line}`; use straight quotes"
    if "=" in line and re.search(r"[A-Za-z;]", value) and '"' not in value:
        return f' in `{line}`; put text in quotes: "{value}"'
    return f" in `{line}`" if line else ""


def to_toml(content: Mapping[str, Any]) -> str:
    """TOML for a mapping of values, tables and lists of tables, one level deep."""

    def value(item: Any, indent: str = "") -> str:
        if isinstance(item, list | tuple):
            if len(item) > 1 and isinstance(item[0], list | tuple):
                inner = indent + "    "
                return "[\n" + "".join(f"{inner}{value(entry, inner)},\n" for entry in item) + indent + "]"
            return f"[{', '.join(value(entry, indent) for entry in item)}]"
        return json.dumps(item, ensure_ascii=False)

    def lines(table: Mapping[str, Any]) -> str:
        return "".join(f"{key} = {value(item)}\n" for key, item in table.items())

    top, tables = {}, []
    for key, item in content.items():
        if isinstance(item, Mapping):
            tables.append(f"[{key}]\n{lines(item)}")
        elif isinstance(item, list | tuple) and all(isinstance(entry, Mapping) for entry in item):
            tables += [f"[[{key}]]\n{lines(entry)}" for entry in item]
        else:
            top[key] = item
    return "\n".join([lines(top), *tables])
