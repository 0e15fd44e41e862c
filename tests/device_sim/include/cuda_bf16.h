/* nccl.h includes this, and the stand-in needs nothing of it. */
