"""Keep compiled code between runs. Only the command does this: the library changes no setting of JAX."""

import os
import sys
from pathlib import Path


def _folder() -> Path:
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base, "jaxar")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxar"


def turn_on() -> Path | None:
    """Returns the folder for traced programs, if there is a local one."""
    if os.environ.get("JAXAR_NO_CACHE", "0") not in ("", "0"):
        return None
    import jax

    # JAX has read the user's own choice of folder, which may be a bucket's address.
    place = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    if not place:
        try:
            # Whoever can write to the cache can run code as its owner.
            (place := _folder()).mkdir(0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return None
        jax.config.update("jax_compilation_cache_dir", str(place))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return None if "://" in str(place) else Path(place, "traced")
