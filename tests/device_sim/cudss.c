/* The functions of cuDSS that need a device. Configurations and descriptors are the real library's.
 * This file checks calls as cuDSS does and unpacks the descriptors; libraries.py does the arithmetic. */
#include <cudss.h>
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct cudssContext { int has_layer, layer_is_nccl, used, live_data; cudaStream_t stream; cudssDistributedInterface_t *layer; };
struct cudssData { void **host, **device; int analysed, factorized, given; int64_t pivots, n, peak; cudaDataType_t index, value; };

struct job {
    int64_t data, phase, n, nnz, first, last, index_bytes, is_complex, kind, pivoting, hybrid;
    int64_t offsets, columns, values, x, b, host_comm, nccl_comm, stream, pivots, width, limit, ordered, single, blocks, transposed, peak, stride;
};
enum { PERMUTATION = 1, TREE = 2, TREE_NODES = 1023, LEAST_DEVICE_BYTES = 1 << 20 };

static int (*run)(struct job *);
int sim_live_handles;
void sim_set_runner(int (*runner)(struct job *)) { run = runner; }

#define REQUIRE(condition, status) do { if (!(condition)) return CUDSS_STATUS_##status; } while (0)

cudssStatus_t cudssCreate(cudssHandle_t *handle) {
    *handle = calloc(1, sizeof **handle);
    sim_live_handles++;
    return CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssDestroy(cudssHandle_t handle) {
    REQUIRE(handle && !handle->live_data, INVALID_VALUE);
    free(handle);
    sim_live_handles--;
    return CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssSetStream(cudssHandle_t handle, cudaStream_t stream) {
    REQUIRE(handle, NOT_INITIALIZED);
    handle->stream = stream;
    return CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssSetCommLayer(cudssHandle_t handle, const char *path) {
    REQUIRE(handle && !handle->used && path && !access(path, R_OK), INVALID_VALUE);
    handle->has_layer = 1;
    handle->layer_is_nccl = strstr(path, "commlayer_nccl") != NULL;
    if (!strstr(path, "libcudss_commlayer_")) { /* A user's layer is loaded, and has to work on the host. */
        void *library = dlopen(path, RTLD_LAZY);
        REQUIRE(library && (handle->layer = dlsym(library, "cudssDistributedInterface")), INVALID_VALUE);
        handle->layer_is_nccl = dlsym(library, "ncclAllReduce") != NULL;
    }
    return CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssSetThreadingLayer(cudssHandle_t handle, const char *path) {
    REQUIRE(handle && path && !access(path, R_OK), INVALID_VALUE);
    return run(&(struct job){.phase = -2});
}

cudssStatus_t cudssDataCreate(const cudssHandle_t handle, cudssData_t *data) {
    REQUIRE(handle, NOT_INITIALIZED);
    *data = calloc(1, sizeof **data);
    handle->used = 1;
    handle->live_data++;
    return CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssDataDestroy(cudssHandle_t handle, cudssData_t data) {
    REQUIRE(handle && data, INVALID_VALUE);
    struct job job = {.data = (int64_t)data};
    run(&job);
    free(data);
    handle->live_data--;
    return CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssDataSet(const cudssHandle_t handle, cudssData_t data, cudssDataParam_t param, const void *value, size_t size) {
    REQUIRE(handle && data && value, INVALID_VALUE);
    if (param == CUDSS_DATA_USER_PERM || param == CUDSS_DATA_USER_ND_PARTITION_TREE) {
        /* What cudssDataGet gave must come back unchanged. */
        REQUIRE(!data->analysed && ((const char *)value)[size - 1] == (param == CUDSS_DATA_USER_PERM ? PERMUTATION : TREE), INVALID_VALUE);
        data->given |= param == CUDSS_DATA_USER_PERM ? PERMUTATION : TREE;
        return CUDSS_STATUS_SUCCESS;
    }
    REQUIRE(size == sizeof(void *), INVALID_VALUE);
    REQUIRE(param == CUDSS_DATA_COMM_HOST || param == CUDSS_DATA_COMM_DEVICE, NOT_SUPPORTED);
    /* The cell is read at each use, so it has to stay alive. */
    *(param == CUDSS_DATA_COMM_HOST ? &data->host : &data->device) = (void **)value;
    return CUDSS_STATUS_SUCCESS;
}

cudssStatus_t cudssDataGet(const cudssHandle_t handle, const cudssData_t data, cudssDataParam_t param, void *value, size_t size, size_t *written) {
    REQUIRE(handle && data && value && written, INVALID_VALUE);
    if (param == CUDSS_DATA_PERM_REORDER_ROW || param == CUDSS_DATA_ND_PARTITION_TREE) {
        int tree = param == CUDSS_DATA_ND_PARTITION_TREE;
        *written = (tree ? TREE_NODES : data->n) * (data->index == CUDSS_R_64I ? 8 : 4);
        REQUIRE(data->analysed && size == *written, INVALID_VALUE);
        memset(value, tree ? TREE : PERMUTATION, size);
        return CUDSS_STATUS_SUCCESS;
    }
    if (param == CUDSS_DATA_HYBRID_DEVICE_MEMORY_MIN) {
        REQUIRE(data->analysed && size == sizeof(int64_t), INVALID_VALUE);
        *(int64_t *)value = LEAST_DEVICE_BYTES, *written = size;
        return CUDSS_STATUS_SUCCESS;
    }
    if (param == CUDSS_DATA_MEMORY_ESTIMATES) {
        REQUIRE(data->analysed && size == 16 * sizeof(int64_t), INVALID_VALUE);
        memset(value, 0, *written = size);
        ((int64_t *)value)[1] = data->peak;
        return CUDSS_STATUS_SUCCESS;
    }
    if (param == CUDSS_DATA_FLOPS || param == CUDSS_DATA_LU_NNZ) {
        REQUIRE(data->analysed && size == sizeof(int64_t), INVALID_VALUE);
        *written = size;
        return run(&(struct job){.data = (int64_t)data, .phase = -4, .x = (int64_t)value, .kind = param == CUDSS_DATA_FLOPS});
    }
    if (param == CUDSS_DATA_DIAG) {
        REQUIRE(data->factorized && !data->host, INVALID_VALUE);
        return run(&(struct job){.data = (int64_t)data, .phase = -3, .x = (int64_t)value, .n = *written = size});
    }
    REQUIRE(param == CUDSS_DATA_INFO || param == CUDSS_DATA_NPIVOTS, NOT_SUPPORTED);
    REQUIRE(size == (param == CUDSS_DATA_NPIVOTS && data->index == CUDSS_R_64I ? 8 : 4), INVALID_VALUE);
    struct job job = {.phase = -1};
    run(&job);
    int64_t answer = param == CUDSS_DATA_NPIVOTS ? data->pivots : 0;
    memcpy(value, &answer, *written = size);
    return CUDSS_STATUS_SUCCESS;
}

static int setting(cudssConfig_t config, cudssConfigParam_t param) {
    int value = 0;
    size_t written;
    cudssConfigGet(config, param, &value, sizeof value, &written);
    return value;
}

static int row_range(cudssMatrix_t matrix, int64_t n, int64_t *first, int64_t *last) {
    int format = 0;
    cudssMatrixGetFormat(matrix, &format);
    *first = 0, *last = n - 1;
    if (format & CUDSS_MFORMAT_DISTRIBUTED) cudssMatrixGetDistributionRow1d(matrix, first, last);
    return (format & CUDSS_MFORMAT_DISTRIBUTED) != 0;
}

cudssStatus_t cudssExecute(cudssHandle_t handle, int phase, const cudssConfig_t config, cudssData_t data,
                           const cudssMatrix_t matrix, cudssMatrix_t solution, const cudssMatrix_t rhs) {
    REQUIRE(handle && config && data && matrix && solution && rhs, INVALID_VALUE);
    struct job job = {.data = (int64_t)data, .phase = phase, .stream = (int64_t)handle->stream};
    int64_t columns;
    void *ends;
    cudaDataType_t offset, index, value;
    cudssMatrixType_t kind;
    cudssMatrixViewType_t view;
    cudssIndexBase_t base;
    REQUIRE(!cudssMatrixGetCsr(matrix, &job.n, &columns, &job.nnz, (void **)&job.offsets, &ends, (void **)&job.columns,
                               (void **)&job.values, &offset, &index, &value, &kind, &view, &base), INVALID_VALUE);
    REQUIRE(job.n == columns && job.n > 0, INVALID_VALUE);
    REQUIRE(!ends && offset == index && base == CUDSS_BASE_ZERO && view == CUDSS_MVIEW_FULL, NOT_SUPPORTED);
    job.single = value == CUDSS_R_32F || value == CUDSS_C_32F;
    job.transposed = setting(config, CUDSS_CONFIG_SOLVE_MODE);
    int pivot = setting(config, CUDSS_CONFIG_PIVOT_TYPE);
    /* By default, a symmetric or Hermitian matrix gets 2 x 2 pivots. */
    job.blocks = pivot == CUDSS_PIVOT_BUNCH_KAUFMAN || (pivot == CUDSS_PIVOT_AUTO && kind != CUDSS_MTYPE_GENERAL);
    REQUIRE(!(pivot == CUDSS_PIVOT_DIAGONAL && kind == CUDSS_MTYPE_GENERAL), NOT_SUPPORTED);
    REQUIRE(job.single || value == CUDSS_R_64F || value == CUDSS_C_64F, NOT_SUPPORTED);
    REQUIRE(kind <= CUDSS_MTYPE_HERMITIAN && job.transposed <= CUDSS_SOLVE_MODE_TRANSPOSE, NOT_SUPPORTED);
    REQUIRE(!(job.transposed && kind == CUDSS_MTYPE_HERMITIAN) && !(job.blocks && kind == CUDSS_MTYPE_GENERAL), NOT_SUPPORTED);
    int distributed = row_range(matrix, job.n, &job.first, &job.last);

    cudssMatrix_t vectors[] = {solution, rhs};
    int64_t *addresses[] = {&job.x, &job.b};
    for (int i = 0; i < 2; i++) {
        int64_t rows, count, ld, first, last;
        cudaDataType_t type;
        cudssLayout_t layout;
        REQUIRE(!cudssMatrixGetDn(vectors[i], &rows, &count, &ld, (void **)addresses[i], &type, &layout), INVALID_VALUE);
        REQUIRE(rows == job.n && (i ? count == job.width : count >= 1) && type == value, INVALID_VALUE);
        REQUIRE(ld > job.last - job.first && (!i || ld == job.stride), INVALID_VALUE);
        job.stride = ld;
        job.width = count;
        REQUIRE(row_range(vectors[i], job.n, &first, &last) == distributed && first == job.first && last == job.last, INVALID_VALUE);
    }

    int ordering = setting(config, CUDSS_CONFIG_REORDERING_ALG), matching = setting(config, CUDSS_CONFIG_MATCHING_ALG);
    int global = ordering == CUDSS_REORDERING_ALG_COLAMD || ordering == CUDSS_REORDERING_ALG_BTF_COLAMD;
    REQUIRE(!(global && matching) && !(global && kind != CUDSS_MTYPE_GENERAL) && !(distributed && global), NOT_SUPPORTED);
    /* Matching with 2 x 2 pivots needs one process and no permutation of the user's. The default then gives way. */
    if (matching == CUDSS_MATCHING_ALG_AUTO && job.blocks && (distributed || data->given)) matching = CUDSS_MATCHING_ALG_NONE;
    REQUIRE(!(global && job.transposed) && !(job.blocks && matching && distributed), NOT_SUPPORTED);
    REQUIRE(distributed == handle->has_layer && distributed == (data->host && data->device), INVALID_VALUE);
    if (distributed) {
        job.host_comm = (int64_t)*data->host;
        job.nccl_comm = handle->layer_is_nccl ? (int64_t)*data->device : 0;
        REQUIRE(handle->layer_is_nccl == (*data->device != *data->host), INVALID_VALUE);
        if (handle->layer) {
            int64_t own = job.first <= job.last ? job.last - job.first + 1 : 0, rows = 0;
            REQUIRE(!handle->layer->cudssAllreduceHost(&own, &rows, 1, CUDA_R_64I, CUDSS_SUM, data->host, 0) && rows == job.n, EXECUTION_FAILED);
        }
    }

    REQUIRE(phase == CUDSS_PHASE_ANALYSIS || phase == CUDSS_PHASE_FACTORIZATION || phase == CUDSS_PHASE_SOLVE, NOT_SUPPORTED);
    REQUIRE(phase == CUDSS_PHASE_ANALYSIS || (data->analysed && value == data->value), INVALID_VALUE);
    REQUIRE(phase != CUDSS_PHASE_SOLVE || data->factorized, INVALID_VALUE);
    job.index_bytes = index == CUDSS_R_64I ? 8 : 4;
    job.is_complex = value == CUDSS_C_64F || value == CUDSS_C_32F;
    job.kind = kind;
    job.pivoting = global ? 2 : matching != 0;
    job.hybrid = setting(config, CUDSS_CONFIG_HYBRID_MEMORY_MODE);
    size_t written;
    cudssConfigGet(config, CUDSS_CONFIG_HYBRID_DEVICE_MEMORY_LIMIT, &job.limit, sizeof job.limit, &written);
    REQUIRE(!(job.hybrid && global) && !(data->given && (global || matching)), NOT_SUPPORTED);
    REQUIRE(job.limit <= 0 || job.limit >= LEAST_DEVICE_BYTES, INVALID_VALUE);
    job.ordered = data->given == (PERMUTATION | TREE);
    data->n = job.n;
    cudssStatus_t status = run(&job);
    if (status) return status;
    if (phase == CUDSS_PHASE_ANALYSIS) data->analysed = 1, data->factorized = 0, data->index = index, data->value = value, data->peak = job.peak;
    if (phase == CUDSS_PHASE_FACTORIZATION) data->factorized = 1, data->pivots = job.pivots;
    return CUDSS_STATUS_SUCCESS;
}
