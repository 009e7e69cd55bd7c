"""Compiled code does not depend on its cache."""

import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from evcoord.network.jit import jit


def compiled(compiler=jit):
    def double(number):
        return 2 * number

    return compiler(double)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EACCES])
def test_a_cache_that_cannot_be_written_is_done_without(cache, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "cannot write")

    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert compiled()(21) == 42
    assert compiled(numba.njit(cache=True))(21) == 42  # as pandapower compiles


def test_a_cache_that_was_cut_short_is_written_again(cache):
    assert compiled()(21) == 42
    (index,) = cache.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:9])
    assert compiled()(21) == 42
    again = compiled()
    assert again(21) == 42
    assert sum(again.stats.cache_hits.values()) == 1
