"""A CGMES model's documents, merged into one set of CIM objects."""

import io
import math
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lxml import etree

from flexloop.errors import InputError

MAX_UNPACKED_MB = 2000
TOGETHER = "Put one model's EQ, SSH and TP files and its boundary set into one zip archive or one folder"
IDLE = "BusbarSection", "Junction", "Ground", "GroundingImpedance", "PetersenCoil"  # in a balanced grid
_DEEPEST_ZIP = 2  # exchanged models are archives of archives
_HEAD_BYTES = 20_000
_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
# In the order in which they are merged, so that a later one's values hold.
_PROFILES = {
    "EQ": "Equipment(?!Boundary)",
    "EQ_BD": "EquipmentBoundary",
    "TP": "Topology(?!Boundary)",
    "TP_BD": "TopologyBoundary",
    "SSH": "SteadyStateHypothesis",
    "other": "",
}


class CimObject:
    """Its properties go by their names without the class: `p` is EnergyConsumer.p."""

    def __init__(self, kind: str = "", mrid: str = "", profile: str = "", document: int = -1) -> None:
        self.kind, self.mrid, self.profile, self.document = kind, mrid, profile, document
        self.values: dict[str, str] = {}
        self.links: dict[str, CimObject] = {}
        self.referrers: list[CimObject] = []
        self.is_used = False  # the net holds what it says

    def __bool__(self) -> bool:
        return bool(self.kind)

    def __getitem__(self, name: str) -> "CimObject":
        """The object that it refers to, or an empty one."""
        return self.links.get(name, _NOTHING)

    def __str__(self) -> str:
        return f"{self.kind} {self.name or self.mrid!r}"

    @property
    def name(self) -> str | None:
        return self.values.get("name")

    def text(self, name: str) -> str:
        """Of an enumeration, the part after its class."""
        return self.values.get(name, "").rpartition(".")[2]

    def number(self, name: str, default: float = math.nan) -> float:
        try:
            value = float(self.values.get(name) or "nan")
        except ValueError:
            raise InputError(f"{self}: {name} is {self.values[name][:40]!r}, and must be a number.") from None
        return value if math.isfinite(value) else default

    def flag(self, name: str, default: bool = False) -> bool:
        return self.values[name].lower() in ("true", "1") if self.values.get(name) else default

    def having(self, *kinds: str) -> "list[CimObject]":
        """The objects of these classes that refer to it."""
        return [one for one in self.referrers if one.kind in kinds]

    def first(self, *kinds: str) -> "CimObject":
        return next(iter(self.having(*kinds)), _NOTHING)

    def terminals(self, count: int) -> "list[CimObject]":
        if len(found := self.having("Terminal")) != count:
            raise InputError(f"{self} has {len(found)} terminals, and needs {count}.")
        return sorted(found, key=lambda terminal: terminal.number("sequenceNumber", 1))

    @property
    def in_service(self) -> bool:
        return self.flag("inService", self.flag("normallyInService", True))

    @property
    def is_on(self) -> bool:
        return self.in_service and all(terminal.flag("connected", True) for terminal in self.having("Terminal"))


_NOTHING = CimObject()


class Model:
    """From a zip archive or a folder. Either may hold further archives."""

    def __init__(self, path: Path) -> None:
        self._objects: dict[str, CimObject] = {}
        self._by_kind: dict[str, list[CimObject]] = defaultdict(list)
        self._references: dict[tuple[CimObject, str], str] = {}
        documents = list(_documents(path))
        if not documents:
            raise InputError(f"it holds no CGMES files. {TOGETHER}.")
        for profile in _PROFILES:
            own, stated = [root for kind, root in documents if kind == profile], dict[str, int]()
            if not own and profile in ("EQ", "SSH"):
                raise InputError(f"it has no {profile} profile. {TOGETHER}.")
            for document, root in enumerate(own):
                for one in self._merge(root, profile, document):
                    is_state = profile in ("EQ", "SSH") and (one.kind == "Terminal" or "p" in one.values)
                    if is_state and stated.setdefault(one.mrid, document) != document:
                        raise InputError(f"it holds the {profile} profile of a model more than once. Keep one of them.")
        for (one, name), key in self._references.items():
            if target := self._objects.get(key):
                one.links[name] = target
                target.referrers.append(one)

    def _merge(self, root: Any, profile: str, document: int) -> Iterator[CimObject]:
        for element in root.iterchildren("{*}*"):
            mrid = (element.get(f"{_RDF}ID") or element.get(f"{_RDF}about") or "").lstrip("#")
            if not (one := self._objects.get(_key(mrid))):
                one = self._objects[_key(mrid)] = CimObject(element.tag.rpartition("}")[2], mrid, profile, document)
                self._by_kind[one.kind].append(one)
            for field in element.iterchildren("{*}*"):
                name, resource = field.tag.rpartition(".")[2], field.get(f"{_RDF}resource")
                one.values[name] = resource or (field.text or "").strip()
                if resource:
                    self._references[one, name] = _key(resource)
            yield one

    def __iter__(self) -> Iterator[CimObject]:
        return iter(self._objects.values())

    def of(self, *kinds: str) -> list[CimObject]:
        """Class by class, in the files' order."""
        return [one for kind in kinds for one in self._by_kind[kind]]

    def by_mrid(self, *kinds: str) -> list[CimObject]:
        return sorted(self.of(*kinds), key=lambda one: one.mrid)


def _key(reference: str) -> str:
    """Exporters write one id in several ways."""
    return reference.rpartition("#")[2].removeprefix("urn:uuid:").lstrip("_")


def _documents(path: Path) -> Iterator[tuple[str, Any]]:
    """Each one's profile and root element."""
    for name, content in _Unpacker(path).documents():
        if b"DifferenceModel" in content[:_HEAD_BYTES]:
            raise InputError(f"{name} is a difference model. Export the full model with the difference applied.")
        if re.search(b"FullModel|:Dataset", content[:_HEAD_BYTES]):
            try:
                root = etree.fromstring(content, etree.XMLParser(resolve_entities=False))
            except etree.XMLSyntaxError as error:
                raise InputError(f"{name} is no valid XML ({error.msg}).") from None
            fields = root.xpath("*/*[local-name() = 'Model.profile' or local-name() = 'conformsTo']")
            stated = " ".join(field.text or field.get(f"{_RDF}resource", "") for field in fields)
            yield next(profile for profile, pattern in _PROFILES.items() if re.search(pattern, stated)), root


class _Unpacker:
    """The XML documents in a folder or an archive, in the order of their names, within the limit on their size."""

    def __init__(self, path: Path) -> None:
        self._path, self._left = path, MAX_UNPACKED_MB * 10**6

    def documents(self) -> Iterator[tuple[str, bytes]]:
        for file in sorted(self._path.iterdir()) if self._path.is_dir() else [self._path]:
            if file.is_file() and self._wanted(file.name, file.stat().st_size):
                yield from self._within(file.name, file.read_bytes(), 0)

    def _within(self, name: str, content: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        if name.lower().endswith(".xml"):
            yield name, content
        elif depth <= _DEEPEST_ZIP:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                for member in sorted(archive.infolist(), key=lambda member: member.filename):
                    if self._wanted(member.filename, member.file_size):
                        yield from self._within(member.filename, archive.read(member), depth + 1)

    def _wanted(self, name: str, size: int) -> bool:
        """macOS adds a file that begins with "._" for each one that it packs."""
        if Path(name).name.startswith("._") or not name.lower().endswith((".xml", ".zip")):
            return False
        self._left -= size
        if self._left < 0:
            raise InputError(f"it unpacks to more than the limit of {MAX_UNPACKED_MB:,} MB.")
        return True
