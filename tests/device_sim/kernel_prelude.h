// What a CUDA kernel of CuPy's needs in order to be an ordinary C++ function.
#pragma once
#include <algorithm>
#include <cassert>
#include <cmath>
#include <cstddef>
#include <cstring>
#include <math.h>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __shared__ alignas(16) static
#define __syncthreads()
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll
#define __ffs __builtin_ffs
#define __ffsll __builtin_ffsll
#define CUDART_INF INFINITY
#define CUDART_NAN NAN
using std::max;
using std::min;

static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

// The last thread of a block runs first. In a tree reduction each thread reads only from later ones, so that order
// needs no barrier. Kernels that shuffle or use atomics do not compile, and so cannot go wrong in silence.
template <class... Parameters, std::size_t... position>
inline void each_thread(void (*kernel)(Parameters...), void **cells, std::index_sequence<position...>) {
    for (blockIdx.x = 0; blockIdx.x < gridDim.x; blockIdx.x++)
        for (threadIdx.x = blockDim.x; threadIdx.x-- > 0;)
            kernel(*static_cast<std::remove_const_t<Parameters> *>(cells[position])...);
}

template <class... Parameters>
inline void launch(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void **cells) {
    gridDim.x = blocks;
    blockDim.x = threads;
    each_thread(kernel, cells, std::index_sequence_for<Parameters...>());
}

#include <cupy/complex.cuh>
#include <cupy/carray.cuh>
