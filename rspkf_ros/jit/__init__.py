"""Everything that touches Numba's or LLVM's insides.

The modules here only describe, find and load compiled code, and need neither. `frontend/` (Numba)
and `backend/` (LLVM) are imported when the cache lacks something.
"""
