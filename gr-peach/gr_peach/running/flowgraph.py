"""Compiling .grc files and running them in this process."""

import logging
import os
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from importlib import import_module, util
from inspect import signature
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from ..reporting.output import progress
from . import runtime
from .registration import BLOCKS_FOLDER

T = TypeVar("T")


def blocks_path() -> str:
    """GRC_BLOCKS_PATH with gr-peach's blocks on it."""
    return os.pathsep.join(filter(None, [os.environ.get("GRC_BLOCKS_PATH"), str(runtime.shared("grc"))]))


@cache
def use_own_blocks() -> None:
    """Make GRC, in this process, take gr-peach's block descriptions from this installation alone.

    GRC always searches the user's folder of hierarchical blocks, where `grc --install` puts its links. It
    would find each block twice and warn of it, and the links may be those of another version, or dangle.
    """
    from gnuradio.grc.core.Config import Config

    usual_paths = Config.block_paths.fget

    def block_paths(config: Any) -> list[str]:
        return [str(entry) for path in usual_paths(config) for entry in _without_links(Path(path), config)]

    Config.block_paths = property(block_paths)
    os.environ["GRC_BLOCKS_PATH"] = blocks_path()


def _without_links(folder: Path, config: Any) -> list[Path]:
    """The folder; or, if `grc --install` has written to it, all else that GRC would search there."""
    links = Path(config.hier_block_lib_dir, BLOCKS_FOLDER)
    if folder != links.parent or not links.is_dir():
        return [folder]
    return [
        entry
        for entry in sorted(folder.iterdir())
        if entry.suffix == ".yml" or (entry.is_dir() and not entry.is_symlink() and entry != links)
    ]


def examples() -> list[str]:
    return sorted(path.stem for path in runtime.shared("flowgraphs").glob("*.grc"))


def example(name: str) -> Path:
    return runtime.shared("flowgraphs") / f"{name}.grc"


def find(name: str) -> Path:
    """A .grc file, or the shipped example of that name."""
    if Path(name).is_file():
        return Path(name)
    if name.removesuffix(".grc") in examples():
        return example(name.removesuffix(".grc"))
    raise ValueError(f"{name} is neither a file nor one of the examples: {', '.join(examples())}")


class _NoHelpTexts:
    """Stands in for GRC's extractor of docstrings, and does nothing."""

    def __getattr__(self, name: str) -> Any:
        return lambda *_, **__: None


@cache
def platform() -> Any:
    """GRC's library of blocks and its code generator, without a window."""
    runtime.require_gnuradio()
    import gnuradio.gr as gr
    from gnuradio.grc.core.platform import Platform

    use_own_blocks()
    # GRC logs a traceback for errors that validation then reports, and warns of any graph with no throttle.
    logging.getLogger("gnuradio.grc.core.FlowGraph").disabled = True
    import_module("gnuradio.grc.core.Messages").MESSENGERS_LIST.clear()
    parts = (gr.major_version(), gr.api_version(), gr.minor_version())
    settings = {"name": "gr-peach", "prefs": gr.prefs(), "version": gr.version(), "version_parts": parts}
    if "install_prefix" in signature(Platform.Config).parameters:  # 3.10.12 needs it, and 3.10.5 refuses it.
        settings["install_prefix"] = gr.prefix()
    result = Platform(**settings)
    # GRC would start a process that imports all of GNU Radio, for help texts that only its window shows.
    result._docstring_extractor = _NoHelpTexts()
    result.build_library()
    return result


def load(path: Path, without: Collection[str] = ()) -> Any:
    """A checked GRC flow graph, with the blocks named in `without` disabled."""
    graph = platform().make_flow_graph()
    graph.grc_file_path = str(path.resolve())
    try:
        graph.import_data(platform().parse_flow_graph(str(path)))
    except OSError:
        raise
    except Exception as error:  # GRC lets YAML, key and type errors through.
        reason = " ".join(str(error).split())[:200]
        raise ValueError(f"{path} is not a flowgraph that the Companion saved ({reason})") from None
    for name in without:
        graph.get_block(name).state = "disabled"
    # grcc passes over an unknown block that has no connections.
    if unknown := sorted({block.key for block in graph.blocks if block.is_dummy_block}):
        raise ValueError(f"{path} uses blocks that are not installed: {', '.join(unknown)}")
    graph.rewrite()
    graph.validate()
    if not graph.is_valid():
        raise ValueError("\n  ".join([f"{path} has errors:", *_problems(graph)]))
    return graph


def _problems(graph: Any) -> list[str]:
    """The errors of the variables, if they have any: the others follow from them."""
    errors = list(graph.iter_error_messages())
    causes = [(element, text) for element, text in errors if element.is_block and element.is_variable]
    return [" ".join(f"{element}: {text}".split()) for element, text in causes or errors]


def build(path: Path, without: Collection[str] = ()) -> tuple[ModuleType, Any]:
    """The generated module and its top block class. It runs to its end, and asks for no key."""
    runtime.require_gnuradio()
    sys.path.append(str(path.resolve().parent))
    graph = load(path, without)
    if (
        graph.get_option("generate_options").startswith("hb")
        or graph.get_option("output_language") != "python"
    ):
        raise ValueError(f"{path} is a hierarchical block or C++; only a Python top block can be run")
    graph.options_block.params["run_options"].set_value("run")
    # Caught, an exception in any block would leave the flowgraph waiting for ever. Uncaught, it aborts.
    graph.options_block.params["catch_exceptions"].set_value("False")
    graph.rewrite()
    with tempfile.TemporaryDirectory() as folder:
        generator = platform().Generator(graph, folder)
        generator.write()
        spec = util.spec_from_file_location("flowgraph", generator.file_path)
        assert spec is not None
        assert spec.loader is not None
        module = util.module_from_spec(spec)
        sys.path.insert(0, folder)  # Embedded Python blocks are written beside the script.
        try:
            spec.loader.exec_module(module)
        finally:
            sys.path.remove(folder)
    return module, getattr(module, graph.get_option("id"))


def variable(top_block: Any, kind: type[T]) -> T:
    """The flowgraph's one variable of this type, such as its Link, whatever its id is."""
    (value,) = (value for value in vars(top_block).values() if isinstance(value, kind))
    return value


def run_to_end(
    top_block: Any,
    done: Callable[[], int],
    total: int | None,
    unit: str = "frame",
    on_interrupt: Callable[[], None] = lambda: None,
) -> None:
    """Run a finite flowgraph. On a terminal, a bar shows how many of the `total` units are `done`."""
    top_block.start()
    waiter = ThreadPoolExecutor(1).submit(top_block.wait)
    try:
        with progress(total, unit) as bar:
            while not wait([waiter], 0.1).done:
                bar.update(done() - bar.n)
    except KeyboardInterrupt:
        on_interrupt()
        top_block.stop()
        waiter.result()
        raise


@contextmanager
def logs_to_stderr() -> Iterator[None]:
    """GNU Radio logs to standard output from C++, where a JSON document must stand alone."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)
