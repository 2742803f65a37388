"""Copies elements from one E57 file to another, whatever they mean."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
from pye57 import libe57

from dualreg_cy.core.errors import InputError
from dualreg_cy.io.field_names import unused_name
from dualreg_cy.io.limits import CHUNK_BYTES

from .tree import NUMERIC, WHOLE, children, read_records, write_records, writing


def namespaces(image: Any) -> dict[str, str]:
    """Address → prefix."""
    return {image.extensionsUri(number): image.extensionsPrefix(number) for number in range(image.extensionsCount())}


def stored_fields(prototype: Any, within: str = "") -> dict[str, Any]:
    """The numeric fields of a record, by their paths."""
    fields = {}
    for child in children(prototype):
        if isinstance(child, NUMERIC):
            fields[within + child.elementName()] = child
        elif isinstance(child, libe57.StructureNode):
            fields |= stored_fields(child, f"{within}{child.elementName()}/")
    return fields


def exact_kind(field: Any) -> Any:
    if isinstance(field, libe57.FloatNode):
        return np.float32 if field.precision() == libe57.E57_SINGLE else np.float64
    return WHOLE


class Carrier:
    """From the open file `source` to `output`. `lost` names what could not be carried."""

    def __init__(self, path: Path, source: Any, output: Any) -> None:
        self.path, self.output, self.lost = path, output, list[str]()
        self._prefixes = {}
        for address, prefix in namespaces(source).items():
            # Two vendors may use one prefix, and the address tells them apart.
            if prefix and address not in (known := namespaces(output)):
                output.extensionsAdd(unused_name(prefix, known.values()), address)
            self._prefixes[prefix] = namespaces(output).get(address, "")

    def name(self, path: str) -> str:
        """An element's name, or a path of them, in the output."""
        parts = (part.rpartition(":") for part in path.split("/"))
        return "/".join(":".join(filter(None, [self._prefixes.get(prefix, ""), name])) for prefix, _, name in parts)

    def carry_children(self, node: Any, parent: Any, but: Collection[str] = ()) -> None:
        for child in children(node):
            if child.elementName() not in but:
                self.carry(child, parent)

    def carry(self, node: Any, parent: Any) -> None:
        in_list = isinstance(parent, libe57.VectorNode)
        if in_list and isinstance(node, libe57.BlobNode):  # pye57 cannot put one there
            self.lost.append(node.pathName())
            return
        copy = self.empty_records(node) if isinstance(node, libe57.CompressedVectorNode) else self._empty(node)
        if copy is None:
            return
        if in_list:
            parent.append(copy)
        else:
            parent.set(self.name(node.elementName()), copy)
        if isinstance(node, libe57.StructureNode | libe57.VectorNode):
            self.carry_children(node, copy)
        elif isinstance(node, libe57.BlobNode):
            self._carry_bytes(node, copy)
        elif isinstance(node, libe57.CompressedVectorNode):
            self._carry_records(node, copy)

    def empty_records(self, node: Any, as_doubles: Collection[str] = ()) -> Any:
        """For records like those of `node`. None if they hold no numbers, since pye57 reads only numbers."""
        prototype = self._prototype(libe57.StructureNode(node.prototype()), as_doubles)
        if not stored_fields(prototype):
            return None
        return libe57.CompressedVectorNode(self.output, prototype, libe57.VectorNode(self.output, True))

    def require_all(self, node: Any, found: int) -> None:
        if found < (promised := node.childCount()):
            raise InputError(f"{self.path}: the file is truncated: it promises {promised} records, but holds {found}")

    def _prototype(self, fields: Any, as_doubles: Collection[str] = ()) -> Any:
        copy = libe57.StructureNode(self.output)
        for field in children(fields):
            name = field.elementName()
            if name in as_doubles:
                copy.set(self.name(name), libe57.FloatNode(self.output))
            elif isinstance(field, NUMERIC):
                copy.set(self.name(name), self._empty(field))
            elif isinstance(field, libe57.StructureNode):
                copy.set(self.name(name), self._prototype(field))
            else:
                self.lost.append(f"the field {name!r}")
        return copy

    def _empty(self, node: Any) -> Any:
        """A value, or a container with nothing in it yet."""
        image = self.output
        if isinstance(node, libe57.StructureNode):
            return libe57.StructureNode(image)
        if isinstance(node, libe57.VectorNode):
            return libe57.VectorNode(image, True)  # one that allows only like children freezes them as they are added
        if isinstance(node, libe57.BlobNode):
            return libe57.BlobNode(image, node.byteCount())
        if isinstance(node, libe57.StringNode):
            return libe57.StringNode(image, node.value())
        low, high = node.minimum(), node.maximum()
        # A field's declaration has a value that means nothing, and some writers leave it outside the limits.
        value = min(max(node.rawValue() if isinstance(node, libe57.ScaledIntegerNode) else node.value(), low), high)
        if isinstance(node, libe57.FloatNode):
            return libe57.FloatNode(image, value, node.precision(), low, high)
        if isinstance(node, libe57.IntegerNode):
            return libe57.IntegerNode(image, value, low, high)
        return libe57.ScaledIntegerNode(image, value, low, high, node.scale(), node.offset())

    def _carry_bytes(self, node: Any, copy: Any) -> None:
        for start in range(0, node.byteCount(), CHUNK_BYTES):
            block = np.empty(min(CHUNK_BYTES, node.byteCount() - start), np.uint8)
            node.read(block, start, len(block))
            with writing():
                copy.write(block, start, len(block))

    def _carry_records(self, node: Any, copy: Any) -> None:
        fields = stored_fields(libe57.StructureNode(node.prototype()))
        kinds = {name: exact_kind(field) for name, field in fields.items()}
        chunks = ({self.name(name): chunk[name] for name in kinds} for chunk in read_records(node, kinds))
        self.require_all(node, write_records(copy, {self.name(name): kinds[name] for name in kinds}, chunks))
