from tests.arrays.conftest import interpreted

__all__ = ["interpreted"]
