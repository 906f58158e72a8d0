"""Fitted models as versioned JSON files."""

import json
import os
import re
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from .errors import AnalysisError

__all__ = ["Part", "SavedModel", "read_model"]

_LARGEST_BYTES = 64 * 2**20
_REPAIR = "Restore it, or fit the model again."
_REMEDY = "Give a file written by `labctl analyze ... --save`."


class Part(BaseModel):
    """A model's nested record: frozen, finite and without unknown fields."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Without the cached properties, which may not hold for the copy."""
        copy = super().model_copy(update=update, deep=deep)
        for name in vars(copy).keys() - type(self).model_fields.keys():
            del vars(copy)[name]
        return copy


class SavedModel(Part):
    """A model that can be kept in a file, beside its `kind` and `version`.

    A subclass sets `KIND`. When its fields change, it raises `VERSION` and overrides `upgrade`.
    """

    KIND: ClassVar[str]
    VERSION: ClassVar[int] = 1

    @classmethod
    def upgrade(cls, fields: dict[str, Any], version: int) -> dict[str, Any]:
        """The fields of an older `version`, as the present one has them."""
        return fields

    def to_mapping(self) -> dict[str, Any]:
        return {"kind": self.KIND, "version": self.VERSION, **self.model_dump(mode="json")}

    @classmethod
    def from_mapping(cls, data: Mapping[str, Any], name: str = "the model") -> Self:
        """Validate parsed JSON. `name` says in errors where it came from."""
        fields = dict(data)
        kind, version = fields.pop("kind", None), fields.pop("version", None)
        if not isinstance(kind, str) or type(version) is not int or version < 1:
            raise AnalysisError(
                f"{name} is not a labctl model: it lacks a kind or version. {_REMEDY}"
            )
        if kind != cls.KIND:
            raise AnalysisError(
                f"{name} is a model of kind {kind[:40]!r}, but this analysis needs {cls.KIND!r}. "
                "Fit one with this analysis and --save."
            )
        if version > cls.VERSION:
            raise AnalysisError(
                f"{name} has version {version}, and this labctl reads up to {cls.VERSION}. "
                "Upgrade labctl, or fit the model again."
            )
        try:
            return cls.model_validate(
                cls.upgrade(fields, version) if version < cls.VERSION else fields
            )
        except KeyError as error:
            raise AnalysisError(f"{name} is damaged: it lacks {error}. {_REPAIR}") from None
        except ValidationError as error:
            first = error.errors()[0]
            place = ".".join(map(str, first["loc"])) or "its fields"
            raise AnalysisError(
                f"{name} is damaged at {place}: {first['msg']}. {_REPAIR}"
            ) from None

    @classmethod
    def load(cls, path: str | Path) -> Self:
        return cls.from_mapping(read_model(path), str(path))

    def save(self, path: str | Path) -> None:
        """Write the file whole or not at all. It replaces only a model."""
        path = Path(path)
        lines = (
            f' "{name}": {json.dumps(value, allow_nan=False)}'
            for name, value in self.to_mapping().items()
        )
        text = "{\n" + ",\n".join(lines) + "\n}\n"
        draft = path.parent / f".{uuid.uuid4().hex}.tmp"
        try:
            if _holds_something_else(path):
                raise AnalysisError(f"{path} exists and is not a model. Choose another name.")
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                with draft.open("w", encoding="utf-8", newline="\n") as file:
                    file.write(text)
                    file.flush()
                    os.fsync(file.fileno())
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
        except OSError as error:
            raise AnalysisError(
                f"Cannot write {path}: {error.strerror}. Choose another name or folder."
            ) from None


def _holds_something_else(path: Path) -> bool:
    """Judged by how the file opens, so that a damaged model can be replaced."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(200).replace(b"\0", b"")
    return bool(head) and not re.match(rb'[^"]{0,20}"kind"\s*:', head)


def read_model(path: str | Path) -> dict[str, Any]:
    """A model file of any kind, parsed but not validated."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise AnalysisError(f"Cannot read {path}: {error.strerror}. {_REMEDY}") from None
    if len(content) > _LARGEST_BYTES:
        raise AnalysisError(f"{path} is too large to be a model. {_REMEDY}")
    try:
        data = json.loads(content)  # from bytes, so that a BOM or UTF-16 is understood
    except json.JSONDecodeError as error:
        raise AnalysisError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). {_REMEDY}"
        ) from None
    except (ValueError, RecursionError):
        raise AnalysisError(f"{path} is not JSON text. {_REMEDY}") from None
    if not isinstance(data, dict):
        raise AnalysisError(f"{path} is not a labctl model. {_REMEDY}")
    return data
