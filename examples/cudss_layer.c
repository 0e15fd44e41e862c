/* A communication layer that lets cuDSS run over all ranks under any MPI. NCCL moves the device's buffers.
 *
 *     mpicc -shared -fPIC -I$CUDA/include -I$NCCL/include cudss_layer.c $NCCL/lib/libnccl.so.2 -o libcudss_layer.so
 *     export CUDSS_COMM_LIB=$PWD/libcudss_layer.so
 *
 * docs/gpus-and-mpi.md says where the wheels keep those folders. Each `comm` points to a cell that holds a handle.
 */
#include <cudss.h>
#include <mpi.h>
#include <nccl.h>

#define HOST(comm) (*(MPI_Comm *)(comm))
#define DEVICE(comm) (*(ncclComm_t *)(comm))

/* A complex number counts as two real ones, since NCCL has no type for it. */
typedef struct { MPI_Datatype mpi; ncclDataType_t nccl; size_t parts, bytes; } Type;

static Type type_of(cudaDataType_t type) {
    switch (type) {
    case CUDA_R_32F: return (Type){MPI_FLOAT, ncclFloat32, 1, 4};
    case CUDA_R_64F: return (Type){MPI_DOUBLE, ncclFloat64, 1, 8};
    case CUDA_C_32F: return (Type){MPI_C_FLOAT_COMPLEX, ncclFloat32, 2, 8};
    case CUDA_C_64F: return (Type){MPI_C_DOUBLE_COMPLEX, ncclFloat64, 2, 16};
    case CUDA_R_32I: return (Type){MPI_INT32_T, ncclInt32, 1, 4};
    case CUDA_R_64I: return (Type){MPI_INT64_T, ncclInt64, 1, 8};
    case CUDA_R_8I: return (Type){MPI_INT8_T, ncclInt8, 1, 1};
    case CUDA_R_8U: return (Type){MPI_UINT8_T, ncclUint8, 1, 1};
    default: return (Type){MPI_DATATYPE_NULL, ncclNumTypes, 1, 0}; /* which both libraries refuse */
    }
}

static MPI_Op mpi_op(cudssOpType_t op) { return op == CUDSS_SUM ? MPI_SUM : op == CUDSS_MAX ? MPI_MAX : MPI_MIN; }
static ncclRedOp_t nccl_op(cudssOpType_t op) { return op == CUDSS_SUM ? ncclSum : op == CUDSS_MAX ? ncclMax : ncclMin; }

static int rank_device(void *comm, int *rank) { return ncclCommUserRank(DEVICE(comm), rank); }
static int size_device(void *comm, int *size) { return ncclCommCount(DEVICE(comm), size); }

static int send_device(const void *from, int count, cudaDataType_t type, int peer, int tag, void *comm, cudaStream_t s) {
    return ncclSend(from, count * type_of(type).parts, type_of(type).nccl, peer, DEVICE(comm), s);
}

static int receive_device(void *to, int count, cudaDataType_t type, int peer, int tag, void *comm, cudaStream_t s) {
    return ncclRecv(to, count * type_of(type).parts, type_of(type).nccl, peer, DEVICE(comm), s);
}

static int broadcast_device(void *buffer, int count, cudaDataType_t type, int root, void *comm, cudaStream_t s) {
    return ncclBroadcast(buffer, buffer, count * type_of(type).parts, type_of(type).nccl, root, DEVICE(comm), s);
}

static int reduce_device(const void *from, void *to, int count, cudaDataType_t type, cudssOpType_t op, int root,
                         void *comm, cudaStream_t s) {
    return ncclReduce(from, to, count * type_of(type).parts, type_of(type).nccl, nccl_op(op), root, DEVICE(comm), s);
}

static int all_reduce_device(const void *from, void *to, int count, cudaDataType_t type, cudssOpType_t op, void *comm,
                             cudaStream_t s) {
    return ncclAllReduce(from, to, count * type_of(type).parts, type_of(type).nccl, nccl_op(op), DEVICE(comm), s);
}

static int scatter_device(const void *from, const int *counts, const int *offsets, cudaDataType_t sent, void *to,
                          int count, cudaDataType_t received, int root, void *comm, cudaStream_t s) {
    int rank, size;
    if (rank_device(comm, &rank) || size_device(comm, &size) || ncclGroupStart()) return 1;
    int failed = receive_device(to, count, received, root, 0, comm, s);
    for (int peer = 0; rank == root && peer < size; peer++)
        failed |= send_device((const char *)from + offsets[peer] * type_of(sent).bytes, counts[peer], sent, peer, 0, comm, s);
    return ncclGroupEnd() | failed;
}

static int split_device(const void *comm, int colour, int key, void *part) {
    return ncclCommSplit(DEVICE(comm), colour, key, part, NULL);
}

static int free_device(void *comm) { return ncclCommDestroy(DEVICE(comm)); }

static int rank_host(void *comm, int *rank) { return MPI_Comm_rank(HOST(comm), rank); }
static int size_host(void *comm, int *size) { return MPI_Comm_size(HOST(comm), size); }

static int send_host(const void *from, int count, cudaDataType_t type, int peer, int tag, void *comm, cudaStream_t s) {
    return MPI_Send(from, count, type_of(type).mpi, peer, tag, HOST(comm));
}

static int receive_host(void *to, int count, cudaDataType_t type, int peer, int tag, void *comm, cudaStream_t s) {
    return MPI_Recv(to, count, type_of(type).mpi, peer, tag, HOST(comm), MPI_STATUS_IGNORE);
}

static int broadcast_host(void *buffer, int count, cudaDataType_t type, int root, void *comm, cudaStream_t s) {
    return MPI_Bcast(buffer, count, type_of(type).mpi, root, HOST(comm));
}

static int reduce_host(const void *from, void *to, int count, cudaDataType_t type, cudssOpType_t op, int root,
                       void *comm, cudaStream_t s) {
    int rank;
    if (rank_host(comm, &rank)) return 1;
    return MPI_Reduce(from == to && rank == root ? MPI_IN_PLACE : from, to, count, type_of(type).mpi, mpi_op(op), root,
                      HOST(comm));
}

static int all_reduce_host(const void *from, void *to, int count, cudaDataType_t type, cudssOpType_t op, void *comm,
                           cudaStream_t s) {
    return MPI_Allreduce(from == to ? MPI_IN_PLACE : from, to, count, type_of(type).mpi, mpi_op(op), HOST(comm));
}

static int scatter_host(const void *from, const int *counts, const int *offsets, cudaDataType_t sent, void *to,
                        int count, cudaDataType_t received, int root, void *comm, cudaStream_t s) {
    return MPI_Scatterv(from, counts, offsets, type_of(sent).mpi, to, count, type_of(received).mpi, root, HOST(comm));
}

static int split_host(const void *comm, int colour, int key, void *part) {
    return MPI_Comm_split(HOST(comm), colour, key, part);
}

static int free_host(void *comm) { return MPI_Comm_free(comm); }

static int version(libraryPropertyType property, int *value) {
    *value = property == MAJOR_VERSION ? CUDSS_VERSION_MAJOR : property == MINOR_VERSION ? CUDSS_VERSION_MINOR : CUDSS_VERSION_PATCH;
    return 0;
}

cudssDistributedInterface_t cudssDistributedInterface = {
    rank_device, size_device, send_device, receive_device, broadcast_device, reduce_device, all_reduce_device,
    scatter_device, split_device, free_device,
    rank_host, size_host, send_host, receive_host, broadcast_host, reduce_host, all_reduce_host,
    scatter_host, split_host, free_host,
    version,
};
