"""From LLVM's text to machine code. Only `machine_code` loads LLVM itself."""
