/* The NCCL calls that gpunep makes, checked as NCCL checks them. libraries.py moves the data over MPI. */
#include <nccl.h>
#include <stdlib.h>
#include <string.h>

struct ncclComm { int rank, size; };
enum { INIT, DESTROY, ALL_REDUCE, SEND, RECEIVE, FLUSH };
struct call { int64_t what, comm, source, target, count, peer, size, stream; };

static int (*run)(struct call *);
static int group_depth;
void sim_set_runner(int (*runner)(struct call *)) { run = runner; }

ncclResult_t ncclGetUniqueId(ncclUniqueId *id) {
    static int serial;
    memset(id, 0, sizeof *id);
    serial++;
    memcpy(id->internal, "simulate", 8);
    memcpy(id->internal + sizeof id->internal - sizeof serial, &serial, sizeof serial);
    return ncclSuccess;
}

ncclResult_t ncclCommInitRankConfig(ncclComm_t *comm, int size, ncclUniqueId id, int rank, ncclConfig_t *config) {
    (void)config;
    if (rank < 0 || rank >= size || memcmp(id.internal, "simulate", 8)) return ncclInvalidArgument;
    *comm = malloc(sizeof **comm);
    **comm = (struct ncclComm){rank, size};
    return run(&(struct call){INIT, (int64_t)*comm, .source = (int64_t)&id, .count = sizeof id, .peer = rank, .size = size});
}

ncclResult_t ncclCommDestroy(ncclComm_t comm) {
    if (comm) comm->size = 0; /* left allocated, so that a later use is seen */
    return ncclSuccess;
}

ncclResult_t ncclCommAbort(ncclComm_t comm) { return ncclCommDestroy(comm); }

ncclResult_t ncclAllReduce(const void *source, void *target, size_t count, ncclDataType_t type, ncclRedOp_t op, ncclComm_t comm, cudaStream_t stream) {
    if (!comm || !comm->size || type != ncclFloat64 || op != ncclSum) return ncclInvalidArgument;
    return run(&(struct call){ALL_REDUCE, (int64_t)comm, (int64_t)source, (int64_t)target, count, .stream = (int64_t)stream});
}

static ncclResult_t post(int what, const void *buffer, size_t count, ncclDataType_t type, int peer, ncclComm_t comm, cudaStream_t stream) {
    if (!comm || type != ncclFloat64 || peer < 0 || peer >= comm->size) return ncclInvalidArgument;
    if (!group_depth) return ncclInvalidUsage; /* an exchange outside a group deadlocks */
    return run(&(struct call){what, (int64_t)comm, (int64_t)buffer, (int64_t)buffer, count, peer, .stream = (int64_t)stream});
}

ncclResult_t ncclSend(const void *buffer, size_t count, ncclDataType_t type, int peer, ncclComm_t comm, cudaStream_t stream) {
    return post(SEND, buffer, count, type, peer, comm, stream);
}

ncclResult_t ncclRecv(void *buffer, size_t count, ncclDataType_t type, int peer, ncclComm_t comm, cudaStream_t stream) {
    return post(RECEIVE, buffer, count, type, peer, comm, stream);
}

ncclResult_t ncclGroupStart(void) {
    group_depth++;
    return ncclSuccess;
}

ncclResult_t ncclGroupEnd(void) {
    if (!group_depth) return ncclInvalidUsage;
    return --group_depth ? ncclSuccess : (ncclResult_t)run(&(struct call){FLUSH});
}
