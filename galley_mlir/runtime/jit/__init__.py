"""From a kernel's form to machine code in this process: LLVM and the disk cache."""
