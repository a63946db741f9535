"""A compiled function of flat arguments is turned into bytes and back. Without that, each process compiles it anew."""

import contextlib
import os
import re
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

import jax
from jax.sharding import make_single_device_sharding

_STDERR = 2
_FALSE_ALARM = re.compile(rb".*Target machine feature \+prefer-no-(gather|scatter) is not .*\n")
_thread = threading.local()


def _note_hit(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _thread.hit = True


jax.monitoring.register_event_listener(_note_hit)


def compiled_from(lowered: Any) -> tuple[Any, bool]:
    """Return the compiled program, and whether it may be written out.

    One that JAX took from its own cache may not: on a CPU it is written without its code, and fails only when run.
    """
    _thread.hit = False
    return lowered.compile(), not _thread.hit


def to_bytes(compiled: Any) -> bytes | None:
    """Return the program as bytes, or None if this JAX or this backend cannot write it out."""
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        return len(compiled.out_info).to_bytes(4) + serialize(compiled)[0]
    return None


def from_bytes(content: bytes, device: Any, arguments: int) -> Any:
    """Return the program, which takes that many arguments, or None if it cannot be loaded for any reason."""
    with contextlib.suppress(Exception):
        return _load(content, device, arguments)
    return None


def _load(content: bytes, device: Any, arguments: int) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    if b"lapack_" in content:
        # jaxlib finds LAPACK only when it first lowers a call of it. Until then, running one ends the process.
        square = jax.ShapeDtypeStruct((1, 1), "float32", sharding=make_single_device_sharding(device))
        jax.jit(jax.lax.linalg.cholesky).lower(square)
    takes, gives = map(jax.tree.structure, (((0,) * arguments, {}), (0,) * int.from_bytes(content[:4])))
    with without_false_alarms():
        return deserialize_and_load(content[4:], takes, gives, device.client, [device])


@contextlib.contextmanager
def without_false_alarms() -> Iterator[None]:
    """Hold back XLA's complaint about two hints that it takes for instructions (openxla/xla#44565), and no other."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            real = stack.enter_context(open(os.dup(_STDERR), "wb"))
            held = stack.enter_context(tempfile.TemporaryFile())

            @stack.callback
            def pass_on() -> None:
                os.dup2(real.fileno(), _STDERR)
                held.seek(0)
                real.write(_FALSE_ALARM.sub(b"", held.read()))

            os.dup2(held.fileno(), _STDERR)
        yield
