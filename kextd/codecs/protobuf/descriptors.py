"""From .proto text or serialized descriptors to a descriptor set that needs nothing else."""

import importlib
import os
import re
import subprocess
import sys
import tempfile
from base64 import b64decode
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import IO

from google.protobuf.descriptor import Descriptor
from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from kextd.codecs.extras import extra
from kextd.errors import BadEvent, quote

Files = dict[str, FileDescriptorProto]
"""Protobuf files by name, each after those that it imports."""

_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([\w./-]+)["']""")
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true")
"""Registries print a map as its entry message with this option, which protoc refuses in text."""
_STAND_IN = "option no_standard_descriptor_accessor = true"
"""A harmless option that takes the place of `_MAP_ENTRY` while protoc runs."""
_CONFLUENT_OPTION = re.compile(r"\(\s*\.?confluent\.\w+_meta\s*\)")
_META = "confluent/meta.proto"
_BUILT_IN = re.compile(r"(google/(protobuf|type|api|rpc)|confluent(/types?)?)/\w+\.proto")


def from_registry(sources: Mapping[str, str]) -> bytes:
    """The descriptor set of a registry's files, which are text, or descriptors in base64.

    `sources` are by name, each after those that it imports.
    """
    files: Files = {}
    for name, source in sources.items():
        try:
            file = FileDescriptorProto.FromString(b64decode(source, validate=True))
        except (ValueError, DecodeError):
            source = _with_confluents_options(source)
            _add_built_in(files, _IMPORT.findall(source))
            with _scratch(_MAP_ENTRY.sub(_STAND_IN, source).encode()) as (_, path):
                file = _compile(name, {name: path}, files)[name]
            _restore_map_entries(file.message_type)
        file.name = name
        _add_built_in(files, file.dependency)
        files.setdefault(name, file)
    return _pack(files)


def _with_confluents_options(source: str) -> str:
    """The source with the import of Confluent's options, which Connect's converter uses but leaves out."""
    if _CONFLUENT_OPTION.search(source) and _META not in _IMPORT.findall(source):
        return f'{source}\nimport "{_META}";\n'
    return source


def _restore_map_entries(some: Iterable[DescriptorProto]) -> None:
    for message in some:
        if message.options.no_standard_descriptor_accessor and [f.name for f in message.field] == ["key", "value"]:
            message.options.map_entry = True
        _restore_map_entries(message.nested_type)


def from_file(path: Path) -> bytes:
    """The descriptor set of a file, which is a .proto or already a descriptor set."""
    files: Files = {}
    if path.suffix == ".proto":
        sources = {path.name: path}
        text = _with_confluents_options(path.read_text("utf-8", errors="replace"))
        _add_built_in(files, _find_imports(text, path.absolute().parent, sources))
        with _scratch(text.encode()) as (_, copy):
            return _pack(_compile(path.name, {**sources, path.name: copy}, files))
    try:
        given = FileDescriptorSet.FromString(path.read_bytes()).file
    except DecodeError:
        raise ValueError("it is not a descriptor set, and its name does not end in .proto") from None
    for file in given:
        _add_built_in(files, file.dependency)
        files.setdefault(file.name, file)
    return _pack(files)


def _find_imports(source: str, folder: Path, found: dict[str, Path]) -> Iterator[str]:
    """Adds the path of each file that is imported, and yields the names of those that have none.

    An import names a file from the root of a tree of packages: `folder`, or one above it.
    """
    for name in _IMPORT.findall(source):
        if name in found:
            continue
        paths = (root / name for root in (folder, *folder.parents))
        if path := next(filter(Path.is_file, paths), None):
            found[name] = path
            yield from _find_imports(path.read_text("utf-8", errors="replace"), folder, found)
        else:
            yield name


def _add_built_in(files: Files, names: Iterable[str]) -> None:
    """Add Google's and Confluent's files among `names`, which schemas import without a reference."""
    for name in names:
        if name not in files and _BUILT_IN.fullmatch(name) and (file := _built_in(name)):
            _add_built_in(files, file.dependency)
            files[name] = file


def _built_in(name: str) -> FileDescriptorProto | None:
    module = (
        name.removesuffix(".proto").replace("/", ".").replace("confluent", "confluent_kafka.schema_registry.confluent")
    )
    for spelling in module, module.replace("confluent.type.", "confluent.types."):  # as older clients have it
        with suppress(ImportError):
            file = FileDescriptorProto.FromString(importlib.import_module(f"{spelling}_pb2").DESCRIPTOR.serialized_pb)
            file.name = name
            return file
    return None


def _compile(name: str, paths: Mapping[str, Path | str], known: Files) -> Files:
    """Compile a .proto. protoc runs as a process of its own, because it writes errors to stderr and may abort."""
    with extra("protobuf"):
        importlib.import_module("grpc_tools")
    with ExitStack() as stack:
        _, given = stack.enter_context(_scratch(_serialized(known)))
        result, made = stack.enter_context(_scratch(b""))
        run = "import sys; from grpc_tools.protoc import main; sys.exit(main(sys.argv))"
        flags = [f"--proto_path={imported}={path}" for imported, path in paths.items()]
        flags += [f"--descriptor_set_in={given}", f"--descriptor_set_out={made}"]
        command = [sys.executable, "-P", "-c", run, *flags, "--include_imports", name]
        protoc = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=20, check=False)
        if protoc.returncode < 0:
            raise OSError(f"protoc was ended by signal {-protoc.returncode}")
        if protoc.returncode:
            errors = (line for line in protoc.stderr.splitlines() if "warning" not in line.lower())
            first = next(errors, "").replace(str(paths[name]), name)
            raise ValueError(f"protoc says {quote(first, 300)}")
        return {file.name: file for file in FileDescriptorSet.FromString(result.read()).file}


@contextmanager
def _scratch(content: bytes) -> Iterator[tuple[IO[bytes], str]]:
    """A file, and its path. On Linux it is in memory, so that the file system can be read-only."""
    linux = hasattr(os, "memfd_create")
    with open(os.memfd_create("proto"), "w+b") if linux else tempfile.NamedTemporaryFile() as file:
        file.write(content)
        file.seek(0)
        yield file, f"/proc/{os.getpid()}/fd/{file.fileno()}" if linux else file.name


def _serialized(files: Files) -> bytes:
    return FileDescriptorSet(file=files.values()).SerializeToString(deterministic=True)


def _pack(files: Files) -> bytes:
    for file in files.values():
        file.ClearField("source_code_info")
    if not files:
        raise ValueError("it holds no Protobuf file")
    _pool(definition := _serialized(files))
    return definition


def _pool(definition: bytes) -> DescriptorPool:
    pool = DescriptorPool()
    try:
        for file in FileDescriptorSet.FromString(definition).file:
            pool.Add(file)
    except (TypeError, DecodeError) as error:
        raise ValueError(str(error)) from None
    return pool


def descriptor(definition: bytes, message: str) -> Descriptor:
    found: Descriptor = _pool(definition).FindMessageTypeByName(message)
    return found


def messages(file: FileDescriptorProto) -> dict[str, list[int]]:
    """The full name of each message in a file, with its indexes."""

    def walk(some: Sequence[DescriptorProto], scope: str, path: list[int]) -> Iterator[tuple[str, list[int]]]:
        for n, message in enumerate(some):
            yield scope + message.name, [*path, n]
            yield from walk(message.nested_type, f"{scope}{message.name}.", [*path, n])

    return dict(walk(file.message_type, f"{file.package}." if file.package else "", []))


@lru_cache(1000)
def outermost_message(definition: bytes, name: str) -> str | None:
    """The full name of a message of the schema's own file, from its name with or without the package."""
    names = messages(FileDescriptorSet.FromString(definition).file[-1])
    found = [full for full in names if f".{full}".endswith(f".{name}")]
    return min(found, key=len, default=None)


@lru_cache(1000)
def message_at(definition: bytes, indexes: tuple[int, ...]) -> str:
    """The full name of the message to which Confluent's message indexes lead."""
    for name, path in messages(FileDescriptorSet.FromString(definition).file[-1]).items():
        if tuple(path) == indexes:
            return name
    raise BadEvent(f"names the Protobuf message at {quote(str(list(indexes)))}, which its schema lacks")


def message_named(definition: bytes, wanted: str | None) -> str:
    """The full name of `input.message`, which may lack its package, or be left out if there is no choice."""
    files = FileDescriptorSet.FromString(definition).file
    outermost = [name for name, path in messages(files[-1]).items() if len(path) == 1]
    names = [name for file in files for name in messages(file)]
    if wanted in names:
        return wanted
    found = [name for name in names if f".{name}".endswith(f".{wanted.lstrip('.')}")] if wanted else outermost
    if len(found) != 1:
        raise ValueError(f"input.message must name one of its messages: {', '.join(found or outermost)}")
    return found[0]
