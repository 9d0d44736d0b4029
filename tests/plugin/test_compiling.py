import gc
import sys
import weakref

import numba
import pytest
from numba.core.errors import TypingError
from numba.extending import overload


class Cycle:
    def __init__(self):
        self.itself = self


def compile_with(action):
    """Runs ``action`` in the middle of a compilation."""

    def marker():
        pass

    @overload(marker)
    def implement():
        action()
        return lambda: None

    numba.njit(lambda: marker())()


def is_walked(thing):
    return any(each is thing for each in gc.get_objects())


def test_collections_skip_the_viewer_only_while_numba_compiles(viewer, dock):
    dock()
    walked = []

    def look():
        compile_with(lambda: None)  # the end of a nested one is not the end
        walked.append(is_walked(viewer))

    compile_with(look)
    assert walked
    assert not any(walked)
    assert is_walked(viewer)


def test_threads_switch_sooner_only_while_numba_compiles(dock):
    dock()
    usual, during = sys.getswitchinterval(), []
    compile_with(lambda: during.append(sys.getswitchinterval()))
    assert max(during) < usual
    assert sys.getswitchinterval() == usual


def test_garbage_is_still_freed_after_a_compilation_fails(dock):
    dock()
    held = [Cycle()]
    garbage = weakref.ref(held[0])

    def fail():
        held.clear()
        raise TypingError("no")

    with pytest.raises(TypingError):
        compile_with(fail)
    gc.collect()
    assert garbage() is None
