"""The kernels that are our own. Each does in one launch, and with no temporary, what CuPy's operators do in several."""

from __future__ import annotations

import cupy

# Entry i is the output of SplitMix64 for the counter i, so any rank can make any part of a vector.
uniform = cupy.ElementwiseKernel(
    "uint64 key, uint64 start",
    "float64 x",
    """
    unsigned long long bits = key + (start + i + 1) * 0x9E3779B97F4A7C15ULL;
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL;
    x = (((bits ^ (bits >> 31)) >> 12) + 0.5) / 2251799813685248.0 - 1;
    """,
    "gpunep_uniform",
)

add_scaled = cupy.ElementwiseKernel("Y alpha, X x", "Y y", "y += alpha * Y(x)", "gpunep_add_scaled")
add_weighted = cupy.ElementwiseKernel(
    "Y alpha, W weight, X x", "Y y", "y += alpha * Y(weight) * Y(x)", "gpunep_add_weighted"
)
add_scaled_at = cupy.ElementwiseKernel(
    "I place, Y alpha, X x", "raw Y y", "y[place] += alpha * Y(x)", "gpunep_add_scaled_at"
)
scale_entries = cupy.ElementwiseKernel(
    "float64 left, raw float64 right, raw I starts, raw J columns",
    "raw Y values",
    "for (I j = starts[i]; j < starts[i + 1]; j++) values[j] *= left * right[columns[j]];",
    "gpunep_scale_entries",
)
scaled = cupy.ElementwiseKernel(
    "X x, float64 alpha, float64 weight", "Y y", "y = Y(x * X(alpha * weight))", "gpunep_scaled"
)

# CuPy gives each result of a reduction one thread block, which takes about a nanosecond a row. So these two reduce in
# part only. Thread (p, c) takes the rows p, p + parts, … of column c, and leaves one of few partial results.
_ROWS_A_THREAD, _MOST_PARTS = 64, 1 << 14
_EACH_ROW = """
    const ptrdiff_t width = x.shape()[1];
    const ptrdiff_t parts = _ind.size() / width;
    for (ptrdiff_t row = i / width; row < x.shape()[0]; row += parts) {{
        const ptrdiff_t at[] = {{row, i % width}};
        {}
    }}
"""


def parts_for(rows: int) -> int:
    return min(-(-rows // _ROWS_A_THREAD), _MOST_PARTS)


conjugate_products = cupy.ElementwiseKernel(
    "raw X x, raw Y y",
    "complex128 total",
    "complex<double> sum = 0;"
    + _EACH_ROW.format("sum += conj(complex<double>(x[at])) * complex<double>(y[at]);")
    + "total = sum;",
    "gpunep_conjugate_products",
    reduce_dims=False,
)


def _extremes(arguments: str, entry: str, name: str) -> cupy.ElementwiseKernel:
    """The real part of a result is the least entry, and its imaginary part the largest."""
    each = f"""
        const double entry = {entry};
        if (first || entry < least || entry != entry) least = entry;
        if (first || entry > most || entry != entry) most = entry;
        first = false;
    """
    body = "double least = 0, most = 0; bool first = true;" + _EACH_ROW.format(each)
    return cupy.ElementwiseKernel(
        arguments, "complex128 range", body + "range = complex<double>(least, most);", name, reduce_dims=False
    )


extremes = _extremes("raw X x", "x[at]", "gpunep_extremes")
extreme_moduli = _extremes("raw X x, float64 unit", "abs(x[at]) / unit", "gpunep_extreme_moduli")
extreme_ratios = _extremes("raw X x, raw float64 units", "abs(x[at]) / units[row]", "gpunep_extreme_ratios")

# A thread reads its row of the basis once, and keeps the sums for up to so many columns of each kind in registers.
MOST_COLUMNS = 4
# All three arrays are transposes, with one column after the other. Those of `small` are `last` and then c.
replace_last = cupy.ElementwiseKernel(
    "raw T small, int32 rank, int32 replaced, int32 width",
    "raw T basis, raw T out",
    f"""
    const ptrdiff_t rows = _ind.size();
    const int kept = rank - replaced;
    T last[{MOST_COLUMNS}] = {{}};
    T sums[{MOST_COLUMNS}] = {{}};
    for (int j = 0; j < rank; j++) {{
        const T entry = basis[j * rows + i];
        for (int k = 0; k < {MOST_COLUMNS}; k++) {{
            if (k < replaced) last[k] += entry * small[k * rank + j];
            if (k < width && j < kept) sums[k] += entry * small[(replaced + k) * rank + j];
        }}
    }}
    for (int j = 0; j < {MOST_COLUMNS}; j++) {{
        if (j < replaced) basis[(kept + j) * rows + i] = last[j];
        for (int k = 0; k < {MOST_COLUMNS}; k++)
            if (k < width && j < replaced) sums[k] += last[j] * small[(replaced + k) * rank + kept + j];
    }}
    for (int k = 0; k < {MOST_COLUMNS}; k++)
        if (k < width) out[k * rows + i] = sums[k];
    """,
    "gpunep_replace_last",
)


def _block_product(entry: str, name: str) -> cupy.ElementwiseKernel:
    """A CSR matrix times a block in C order, with a thread for each entry of the result.

    cuSPARSE's own would need a complex copy of a real matrix, and a copy with the moduli.
    """
    return cupy.ElementwiseKernel(
        "raw V values, raw J columns, raw I starts, raw X x, int64 width",
        "Y y",
        f"""
        const ptrdiff_t row = i / width;
        Y total = 0;
        for (I j = starts[row]; j < starts[row + 1]; j++) total += Y({entry}) * Y(x[columns[j] * width + i % width]);
        y = total;
        """,
        name,
    )


block_product = _block_product("values[j]", "gpunep_block_product")
block_magnitude = _block_product("abs(values[j])", "gpunep_block_magnitude")
