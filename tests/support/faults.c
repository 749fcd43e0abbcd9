/* Preloaded into a test's server, to step its wall clock and to cut it off from other servers.
 *
 * The test writes the `controls` through the file that DLOCK_TEST_FAULTS names. A partition acts on
 * the connections that this server has opened, so each side cuts those that it made.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum { OPEN, SILENT, RESET };
enum { FILES = 4096 };

static volatile struct {
    int64_t clock_offset; /* in microseconds */
    uint8_t link_to[65536]; /* by port */
} *controls;

static struct {
    uint16_t port;
    uint8_t lost_bytes;
} peers[FILES];

__attribute__((constructor)) static void start(void) {
    const char *path = getenv("DLOCK_TEST_FAULTS");
    int file = path ? open(path, O_RDONLY) : -1;
    void *map = mmap(NULL, sizeof *controls, PROT_READ, MAP_SHARED, file, 0);
    if (map == MAP_FAILED) abort();
    controls = map;
    close(file);
}

/* Redis reads the wall clock through these two alone. */
int gettimeofday(struct timeval *restrict now, void *restrict zone) {
    (void)zone;
    struct timespec real;
    clock_gettime(CLOCK_REALTIME, &real);
    int64_t micros = real.tv_sec * 1000000LL + real.tv_nsec / 1000;
    if (controls) micros += controls->clock_offset;
    *now = (struct timeval){micros / 1000000, micros % 1000000};
    return 0;
}

time_t time(time_t *copy) {
    struct timeval now;
    gettimeofday(&now, NULL);
    if (copy) *copy = now.tv_sec;
    return now.tv_sec;
}

/* A stream that has lost bytes cannot go on, so it is reset when the partition heals. */
static int link_of(int file) {
    if (file < 0 || file >= FILES || !peers[file].port) return OPEN;
    int link = controls->link_to[peers[file].port];
    return link == OPEN && peers[file].lost_bytes ? RESET : link;
}

static int fail(int error) {
    errno = error;
    return -1;
}

int connect(int file, const struct sockaddr *address, socklen_t size) {
    if (address->sa_family == AF_INET && file < FILES) {
        peers[file].port = ntohs(((const struct sockaddr_in *)address)->sin_port);
        if (link_of(file) == RESET) return fail(ECONNREFUSED);
    }
    return syscall(SYS_connect, file, address, size);
}

int close(int file) {
    if (file >= 0 && file < FILES) peers[file].port = peers[file].lost_bytes = 0;
    return syscall(SYS_close, file);
}

ssize_t read(int file, void *buffer, size_t size) {
    int link = link_of(file);
    if (link == RESET) return fail(ECONNRESET);
    ssize_t got = syscall(SYS_read, file, buffer, size);
    if (link == OPEN || got <= 0) return got;
    peers[file].lost_bytes = 1;
    return fail(EAGAIN);
}

ssize_t writev(int file, const struct iovec *parts, int count) {
    int link = link_of(file);
    if (link == RESET) return fail(ECONNRESET);
    if (link == OPEN) return syscall(SYS_writev, file, parts, count);
    ssize_t size = 0;
    while (count--) size += parts[count].iov_len;
    peers[file].lost_bytes = 1;
    return size;
}

ssize_t write(int file, const void *buffer, size_t size) {
    if (link_of(file) == OPEN) return syscall(SYS_write, file, buffer, size);
    return writev(file, &(struct iovec){(void *)buffer, size}, 1);
}

/* Sentinel's own connections go through these two. */
ssize_t recv(int file, void *buffer, size_t size, int flags) {
    if (link_of(file) == OPEN) return syscall(SYS_recvfrom, file, buffer, size, flags, NULL, NULL);
    return read(file, buffer, size);
}

ssize_t send(int file, const void *buffer, size_t size, int flags) {
    if (link_of(file) == OPEN) return syscall(SYS_sendto, file, buffer, size, flags, NULL, 0);
    return write(file, buffer, size);
}
